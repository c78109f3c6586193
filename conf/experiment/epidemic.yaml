# @package _global_
# A stochastic SIR epidemic among 200 people, simulated event by event and counted on 30 days.
defaults:
  - override /model: file

model:
  file: experiments/blackboxes.py:epidemic
data:
  truth: {infection: 0.6, recovery: 0.2}
study:
  datasets: 500
  truths:
    - {infection: 0.6, recovery: 0.2}
    - {infection: 0.35, recovery: 0.25}
    - {infection: 1.2, recovery: 0.15}
