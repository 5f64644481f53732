# @package _global_
# The paper's Table 6, for longseq fit: several outcomes by four methods, and the sensitivity to the separation.
table:
  methods:
    goup_model: [correlation=goup, variance=model]
    goup_robust: [correlation=goup, variance=robust]
    independence_robust: [correlation=independence, variance=robust]
    blocks_S50: [correlation=independence, variance=robust, resampling=blocks]
    blocks_S100: [correlation=independence, variance=robust, resampling=blocks, resampling.separation=100]
