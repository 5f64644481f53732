# Refit on subjects drawn with replacement.
_target_: longseq.plugins.variance.bootstrap.Bootstrap
draws: 200
