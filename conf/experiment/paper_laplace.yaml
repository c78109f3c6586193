# @package _global_
# Tables 1 and 2 with the authors' settings: the closed form on sorted data and noise, eps = 3.
defaults:
  - override /model: laplace

methods: [no_afc, afc]
training:
  focus: false
afc:
  eps: 3.0
  refine: 0
