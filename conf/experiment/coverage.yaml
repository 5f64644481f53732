# @package _global_
# Coverage of the default method beside the usual ones, in the paper's design and far from it.
defaults:
  - override /data: goup

study:
  replicates: 2000
  scenarios:
    short: [data.gamma=300]
    long: [data.gamma=50]
    varying: [data.gamma=300, data.final_gamma=50]
    short_mean_1: [data.gamma=300, data.mean_count=1]
    long_mean_1: [data.gamma=50, data.mean_count=1]
    varying_mean_1: [data.gamma=300, data.final_gamma=50, data.mean_count=1]
    # Harder designs
    gamma_5: [data.gamma=5]
    ten_subjects: [data.subjects=10]
    rare_events: [data.mean_count=0.04]
    unequal_bursts: [data.length_sd=0.6, data.burst_size=8]
    nonzero_effects: [data.alpha=0.5, data.beta=-0.7]
    binary_covariate: [data.covariate=binary, data.beta=0.3]
    # A wrong working model
    two_scales: [data.gamma=300, data.second_gamma=10]
    two_state: [data.process=two_state]
    random_slopes: [data.slope_sd=0.7]
    # Broken assumptions, which the warnings are for
    lagged_effect: [data.covariate=binary, data.beta=0.3, data.lagged_effect=0.3]
    shared_shocks: [data.shared_variance=0.5]
  methods:
    default: [correlation=goup, variance=cr2]
    independence_robust: [correlation=independence, variance=robust]
    independence_cr2: [correlation=independence, variance=cr2]
    blocks: [correlation=independence, variance=robust, resampling=blocks]
    two_way: [correlation=goup, variance=two_way]
