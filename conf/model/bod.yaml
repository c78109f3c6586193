# @package _global_
# Biochemical oxygen demand, y = t1 * (1 - exp(-t2 * day)) + sigma * z, on the paper's five observations.
model:
  builtin: bod
  days: [2, 4, 6, 8, 10]
  sigma: 0.015

inverse: fae
data:
  example: [0.152, 0.296, 0.413, 0.482, 0.567]
study:
  truths:
    - {t1: 0.9, t2: 0.1}
