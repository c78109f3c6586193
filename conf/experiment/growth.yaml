# @package _global_
# Stochastic growth over 50 steps, with process and measurement noise.
defaults:
  - override /model: file

model:
  file: experiments/growth.py:growth
data:
  truth: {rate: 0.3, capacity: 100, process: 0.15, measurement: 0.15}
afc:
  draws: 1200
study:
  datasets: 100
  draws: 100
