# @package _global_
# Coverage of each subject's own effect, of their mean and of a new subject's, and false heterogeneity.
defaults:
  - override /data: goup

data:
  length: 700
  covariate: binary
  persistence: 0.9
  beta: 0.3
model:
  formula: y ~ x
  varying: [x]
study:
  replicates: 1000
  scenarios:  # the outcome, the number of time scales, the number of subjects, and the SD of their effects
    rare_one_8_same: [data.subjects=8]
    rare_one_8_differ: [data.subjects=8, data.slope_sd=0.3]
    rare_one_20_same: [data.subjects=20]
    rare_one_20_differ: [data.subjects=20, data.slope_sd=0.3]
    rare_one_40_same: [data.subjects=40]
    rare_one_40_differ: [data.subjects=40, data.slope_sd=0.3]
    rare_two_8_same: [data.subjects=8, data.gamma=300, data.second_gamma=10]
    rare_two_8_differ: [data.subjects=8, data.slope_sd=0.3, data.gamma=300, data.second_gamma=10]
    rare_two_20_same: [data.subjects=20, data.gamma=300, data.second_gamma=10]
    rare_two_20_differ: [data.subjects=20, data.slope_sd=0.3, data.gamma=300, data.second_gamma=10]
    rare_two_40_same: [data.subjects=40, data.gamma=300, data.second_gamma=10]
    rare_two_40_differ: [data.subjects=40, data.slope_sd=0.3, data.gamma=300, data.second_gamma=10]
    common_one_8_same: [data.subjects=8, data.mean_count=1]
    common_one_8_differ: [data.subjects=8, data.slope_sd=0.3, data.mean_count=1]
    common_one_20_same: [data.subjects=20, data.mean_count=1]
    common_one_20_differ: [data.subjects=20, data.slope_sd=0.3, data.mean_count=1]
    common_one_40_same: [data.subjects=40, data.mean_count=1]
    common_one_40_differ: [data.subjects=40, data.slope_sd=0.3, data.mean_count=1]
    common_two_8_same: [data.subjects=8, data.mean_count=1, data.gamma=300, data.second_gamma=10]
    common_two_8_differ: [data.subjects=8, data.slope_sd=0.3, data.mean_count=1, data.gamma=300, data.second_gamma=10]
    common_two_20_same: [data.subjects=20, data.mean_count=1, data.gamma=300, data.second_gamma=10]
    common_two_20_differ: [data.subjects=20, data.slope_sd=0.3, data.mean_count=1, data.gamma=300, data.second_gamma=10]
    common_two_40_same: [data.subjects=40, data.mean_count=1, data.gamma=300, data.second_gamma=10]
    common_two_40_differ: [data.subjects=40, data.slope_sd=0.3, data.mean_count=1, data.gamma=300, data.second_gamma=10]
    binary_two_8_same: [data.subjects=8, family=binomial, data.mean_count=0.3, data.gamma=300, data.second_gamma=10]
    binary_two_8_differ: [data.subjects=8, data.slope_sd=0.3, family=binomial, data.mean_count=0.3, data.gamma=300, data.second_gamma=10]
    binary_two_20_same: [data.subjects=20, family=binomial, data.mean_count=0.3, data.gamma=300, data.second_gamma=10]
    binary_two_20_differ: [data.subjects=20, data.slope_sd=0.3, family=binomial, data.mean_count=0.3, data.gamma=300, data.second_gamma=10]
    binary_two_40_same: [data.subjects=40, family=binomial, data.mean_count=0.3, data.gamma=300, data.second_gamma=10]
    binary_two_40_differ: [data.subjects=40, data.slope_sd=0.3, family=binomial, data.mean_count=0.3, data.gamma=300, data.second_gamma=10]
    shocks_8_same: [data.subjects=8, data.mean_count=1, data.regular=true, data.covariate=shared, data.persistence=0.5, data.shared_variance=0.25]
    shocks_8_differ: [data.subjects=8, data.slope_sd=0.3, data.mean_count=1, data.regular=true, data.covariate=shared, data.persistence=0.5, data.shared_variance=0.25]
    shocks_20_same: [data.subjects=20, data.mean_count=1, data.regular=true, data.covariate=shared, data.persistence=0.5, data.shared_variance=0.25]
    shocks_20_differ: [data.subjects=20, data.slope_sd=0.3, data.mean_count=1, data.regular=true, data.covariate=shared, data.persistence=0.5, data.shared_variance=0.25]
    shocks_40_same: [data.subjects=40, data.mean_count=1, data.regular=true, data.covariate=shared, data.persistence=0.5, data.shared_variance=0.25]
    shocks_40_differ: [data.subjects=40, data.slope_sd=0.3, data.mean_count=1, data.regular=true, data.covariate=shared, data.persistence=0.5, data.shared_variance=0.25]
    step_20_same: [data.subjects=20, data.mean_count=1, data.covariate=step, data.persistence=0.5, data.gamma=300, data.second_gamma=10]
    step_20_differ: [data.subjects=20, data.slope_sd=0.3, data.mean_count=1, data.covariate=step, data.persistence=0.5, data.gamma=300, data.second_gamma=10]
  methods:
    default: [correlation=auto, variance=auto]
    quasi_poisson: [correlation=independence, variance=model]
