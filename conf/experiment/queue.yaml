# @package _global_
# An M/G/1 queue, of which only the times between 50 departures are seen.
defaults:
  - override /model: file

model:
  file: experiments/blackboxes.py:queue
data:
  truth: {least: 1, span: 4, rate: 0.2}
study:
  datasets: 500
  truths:
    - {least: 1, span: 4, rate: 0.2}
    - {least: 4, span: 3, rate: 0.15}
    - {least: 8, span: 8, rate: 0.15}
