# Counts: rate ratios.
_target_: longseq.plugins.family.poisson.Poisson
