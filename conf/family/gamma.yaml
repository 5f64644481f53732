# A positive measurement, with a log link: ratios of means.
_target_: longseq.plugins.family.gamma.Gamma
