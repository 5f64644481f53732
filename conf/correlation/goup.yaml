# Serial correlation that decays in time, plus overdispersion; fully iterated in linear time.
_target_: longseq.plugins.correlation.goup.Goup
sigma_b2: null  # variance between subjects; used only with subject_effects=none
sigma_c2: null  # variance of the serial process; each of these is estimated if null
sigma_e2: null  # variance of a row's own noise
gamma: null  # decay per unit of the time column; per day for dates
