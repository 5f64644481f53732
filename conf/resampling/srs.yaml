# A simple random sample of each subject's rows (the paper's WCR-SRS).
_target_: longseq.plugins.resampling.srs.SimpleRandom
draws: 500
size: 100  # rows of each subject
