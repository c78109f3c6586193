# Every key of a run. Later groups override earlier ones, and the command line overrides all.
defaults:
  - _self_
  - encoder: dense
  - loss: balanced
  - model: bod
  - experiment: null
  - launcher: null
  - override hydra/job_logging: none

methods: [no_afc, afc, exact]
calibrate: false       # true, auto for those in doubt, or names such as [t1]; the paper's are not calibrated
derive: {}             # further quantities, such as +derive.ratio=t1/t2
inverse: auto          # auto, closed, solver or fae
seed: 0
device: auto           # auto, cpu or cuda
threads: null          # null leaves torch's own choice
progress: true

out: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S_%f}
overwrite: false       # true replaces an earlier run in the output folder
cache: outputs/cache   # encoders, simulations and unfinished studies; null keeps none

# The observed data: the first of file, values, truth and example that is set.
data:
  file: null
  column: null         # needed when the file has several columns of numbers
  drop_invalid: false  # true leaves out rows with a missing or bad value
  sheet: null          # these six are found from the file unless given
  delimiter: null
  decimal: null
  encoding: null
  skip: null
  names: null
  values: null
  truth: null          # simulate the data at these parameter values
  example: null        # values that come with the model

afc:
  eps: null            # the threshold on the distance; null keeps a share instead
  keep: 0.05
  draws: 4000          # for the observed data, by every method
  max_proposals: null  # for each data set; null is the library's budget
  refine: 8            # Gauss-Newton steps on each proposal; 0 is the paper's method
  sequential: null

# Further options of deepfid.infer, such as +options.chains=16.
options: {}

training:
  ranges: null         # {name: [low, high]}; a parameter left out gets its range from a pilot fit
  simulations: null    # null is 20,000, or fewer for large data sets
  validation: 0.2
  epochs: 20
  patience: 10         # epochs with no gain on the validation data; null never stops early
  batch: 256
  rate: 0.02
  anneal: true
  seed: 0              # apart from `seed`, so that a sweep over seeds trains once
  focus: auto          # a second round on the observed data; auto is on when afc.refine is 0
  focus_steps: 3000
  family: null         # model arguments to train over, such as [{size: 20}, {size: 100}]
  load: null           # a saved encoder to use instead of training

# The estimator for a simulator with no likelihood.
learning:
  simulations: 30000   # the budget, for all rounds and the calibration
  rounds: 11           # at most
  ranges: null         # {name: [low, high]}; by default the rounds find them from the starts
  network: auto        # auto, set, series or dense; your own is +learning.network.file=FILE.py:NAME
  epochs: 30
  seed: 0              # apart from `seed`, as in training
  workers: 1           # for the simulator: a number of processes, or a Dask scheduler's address
  load: null           # a saved estimator to use instead of training

study:
  datasets: 200        # for each truth; 0 skips the study
  truths: null         # a list of {name: value}; null is data.truth, or else the fitted medians
  nulls: null          # a {name: value} to test, for the rate of rejection
  draws: null          # null is 1,000, or afc.draws when that is less
  level: 0.9
  workers: 1           # a number of processes, or a Dask scheduler's address

hydra:
  run:
    dir: ${out}
  sweep:
    dir: ${out}
  job:
    name: deepfid
    chdir: false
  # A job writes .hydra/ itself, once it knows that the folder holds no earlier run.
  output_subdir: null
  # Notes and warnings go to standard error, and results alone to standard output.
  job_logging:
    handlers:
      errors: {class: logging.StreamHandler, stream: "ext://sys.stderr"}
    root: {level: WARNING, handlers: [errors]}
    loggers:
      deepfid: {level: INFO}
  help:
    header: |
      Train an encoder, sample the fiducial distribution, and study its coverage.

        deepfid run model=bod afc.eps=0.01
        deepfid run model=file model.file=FILE.py:NAME data.file=DATA.csv
        deepfid run -m model=bod afc.eps=0.02,0.01,0.005
    footer: ""
  callbacks:
    guard:
      _target_: deepfid.commands.job_folder.SweepGuard
