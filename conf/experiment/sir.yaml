# @package _global_
# An SIR epidemic over 14 days. For the SciPy black box: model.file=experiments/sir.py:in_scipy
defaults:
  - override /model: file

model:
  file: experiments/sir.py:in_torch
data:
  truth: {infection: 1.8, recovery: 0.5, sigma: 0.3}
afc:
  draws: 1200
study:
  datasets: 100
  draws: 200
