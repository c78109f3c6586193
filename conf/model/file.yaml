# @package _global_
# Your own model: model=file model.file=FILE.py:NAME data.file=DATA.csv
# NAME is a deepfid.Model, or a function that returns one and takes any further keys under `model`.
model:
  file: ???

methods: [auto]
calibrate: auto
