# A measurement: differences.
_target_: longseq.plugins.family.gaussian.Gaussian
