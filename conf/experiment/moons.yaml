# @package _global_
# Two moons. (a, b) and (-b, -a) make the same data, so a confidence set has two pieces unless a + b is near 0.
defaults:
  - override /model: file

model:
  file: experiments/blackboxes.py:moons
data:
  truth: {a: 0.25, b: 0.25}
study:
  datasets: 500
  truths:
    - {a: 0.25, b: 0.25}
    - {a: -0.7, b: -0.1}
    - {a: 0.4, b: -0.3}
