# GOUP as in the paper: the parameters of its Appendix B, and one scoring step.
_target_: longseq.plugins.correlation.goup_published.GoupPublished
route: fse_ls  # or fse_irls, no_fse: how the parameters are estimated
steps: 1  # scoring steps; null iterates to convergence
sigma_b2: null  # variance between subjects; used only with subject_effects=none
sigma_c2: null  # variance of the serial process; each of these is estimated if null
sigma_e2: null  # variance of a row's own noise
gamma: null  # decay per unit of the time column; per day for dates
