# @package _global_
# A g-and-k sample of 200.
defaults:
  - override /model: file

model:
  file: experiments/g_and_k.py:g_and_k
data:
  truth: {a: 3, b: 1, g: 2, k: 0.5}
afc:
  draws: 1200
study:
  datasets: 100
  draws: 200
