# @package _global_
# A sweep's jobs side by side on this machine: one job for each core, one thread for each job.
defaults:
  - override /hydra/launcher: joblib

threads: 1
progress: false
