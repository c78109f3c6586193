# @package _global_
# The Slurm launcher's machinery on this machine, to try a sweep. It starts every job at once.
defaults:
  - override /hydra/launcher: submitit_local

threads: 1
progress: false
