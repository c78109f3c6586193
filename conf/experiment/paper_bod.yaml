# @package _global_
# The BOD example with the authors' network and training, unrefined.
# Their threshold is not published, so afc.keep sets it.
defaults:
  - override /model: bod
  - override /encoder: average
  - override /loss: paper

methods: [no_afc, afc]
encoder:
  widths: [32, 64, 128, 512, 128, 512, 128, 32]
  heads: {t1: [128, 64, 32], t2: []}
  activation: relu
loss:
  w1: 5.0
  w2: {t1: 10.0, t2: 3.0}
training:
  ranges: {t1: [0.4, 1.2], t2: [1.0e-6, 0.2]}
  simulations: 120000
  epochs: 10
  patience: null
  batch: 500
  rate: 0.001
  anneal: false
  focus: false
afc:
  refine: 0
