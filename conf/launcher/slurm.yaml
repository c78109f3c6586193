# @package _global_
# A sweep as a Slurm job array. The launch folder must be shared, so that the jobs train once.
defaults:
  - override /hydra/launcher: submitit_slurm

threads: ${hydra:launcher.cpus_per_task}
progress: false
hydra:
  launcher:
    cpus_per_task: 2
    mem_gb: 4
    timeout_min: 60
    max_num_timeout: 3   # a job that runs out of time is queued again, and resumes
