# @package _global_
# x = theta + sigma * z with Laplace noise: Tables 1 and 2. inverse=fae replaces the closed form.
model:
  builtin: laplace
  size: 100

inverse: closed
data:
  truth: {theta: 0.0, sigma: 1.0}
afc:
  eps: 3.0
