# @package _global_
# Tables 3 and 4 with the authors' network and training, unsorted and unrefined.
# Their threshold is not published, so afc.keep sets it. The tables depend on training.seed.
defaults:
  - override /model: nonlinear_q3
  - override /encoder: average
  - override /loss: paper

methods: [no_afc, afc]
model:
  exchangeable: false
encoder:
  widths: [64, 128, 512, 128, 512, 128, 64, 128, 64, 32]
  activation: relu
training:
  ranges: {mu: [0.0, 6.0]}
  simulations: 100000
  epochs: 10
  patience: null
  batch: 250
  rate: 0.001
  anneal: false
  focus: false
afc:
  refine: 0
