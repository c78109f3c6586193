# @package _global_
# Ricker's population with Poisson counts, over 50 years.
defaults:
  - override /model: file

model:
  file: experiments/blackboxes.py:ricker
data:
  truth: {growth: 3.8, sigma: 0.3, scale: 10}
study:
  datasets: 500
  truths:
    - {growth: 3.8, sigma: 0.3, scale: 10}
    - {growth: 3.2, sigma: 0.15, scale: 7}
    - {growth: 4.4, sigma: 0.6, scale: 13}
