# Refit on moving blocks drawn within each subject; for short-lived correlation.
_target_: longseq.plugins.variance.block_bootstrap.BlockBootstrap
draws: 200
block_size: 100  # rows
