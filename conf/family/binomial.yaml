# Yes or no, or successes out of model.trials: odds ratios or risk ratios.
_target_: longseq.plugins.family.binomial.Binomial
link: logit  # or log, or probit
