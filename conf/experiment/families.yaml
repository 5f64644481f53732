# @package _global_
# Coverage for binary and continuous outcomes, in the paper's design.
defaults:
  - override /data: goup

data:
  alpha: 0.5
  beta: 0.5
study:
  replicates: 1000
  scenarios:
    rare_short: [family=binomial, data.mean_count=0.05, data.gamma=300]
    rare_long: [family=binomial, data.mean_count=0.05, data.gamma=50]
    common_short: [family=binomial, data.mean_count=0.4, data.gamma=300]
    common_long: [family=binomial, data.mean_count=0.4, data.gamma=50]
    gaussian_short: [family=gaussian, data.gamma=300]
    gaussian_long: [family=gaussian, data.gamma=50]
    gamma_long: [family=gamma, data.gamma=50]
    quasipoisson_long: [family=quasipoisson, data.gamma=50]
  methods:
    default: [correlation=auto, variance=auto]
    independence_cr2: [correlation=independence, variance=cr2]
