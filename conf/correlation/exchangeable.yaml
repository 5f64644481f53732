# One correlation between any two rows of a subject; needs subject_effects=none.
_target_: longseq.plugins.correlation.exchangeable.Exchangeable
