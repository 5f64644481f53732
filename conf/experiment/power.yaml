# @package _global_
# How many subjects, for how long? The chance of finding an effect, in synthetic studies of several sizes.
defaults:
  - override /data: goup

power:
  subjects: [10, 20, 40, 80]
  rows: [100, 400, 1600]
data:
  covariate: binary
  # Each of these comes from the run in power.pilot, unless it is given. With neither, it is the paper's.
  mean_count: null
  exposure_sd: null
  sigma_b2: null
  sigma_c2: null
  sigma_e2: null
  # The keys under `power` set these.
  subjects: null
  length: null
  gamma: null
  alpha: null
  beta: null
study:
  replicates: 500
