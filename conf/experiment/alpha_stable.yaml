# @package _global_
# An alpha-stable sample of 100, from two noise values a draw.
defaults:
  - override /model: file

model:
  file: experiments/alpha_stable.py:stable
data:
  truth: {alpha: 1.5, beta: 0.3, scale: 1, location: 0}
afc:
  draws: 1200
study:
  datasets: 100
  draws: 100
