# @package _global_
# x = mu + mu^(q/2) * z with normal noise: Tables 3 and 4.
model:
  builtin: nonlinear
  q: 3
  size: 3
  upper: null          # mu > 0 is the only bound, unless you know another
  exchangeable: null   # false leaves data and noise unsorted

inverse: fae
data:
  truth: {mu: 3.5}
study:
  truths: [{mu: 1.0}, {mu: 2.0}, {mu: 3.0}, {mu: 4.0}]
