# Refit without each subject in turn.
_target_: longseq.plugins.variance.jackknife.Jackknife
