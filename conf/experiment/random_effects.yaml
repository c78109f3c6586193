# @package _global_
# One-way random effects: 6 groups of 5.
defaults:
  - override /model: file

model:
  file: experiments/random_effects.py:one_way
data:
  truth: {mu: 1500, between: 40, within: 50}
afc:
  draws: 1200
study:
  datasets: 100
  draws: 200
