# Any outcome that is not negative, with a variance that goes with its mean: rate ratios.
_target_: longseq.plugins.family.poisson.QuasiPoisson
