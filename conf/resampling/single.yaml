# One row of each subject; needs subject_effects=none.
_target_: longseq.plugins.resampling.single.Single
draws: 500
