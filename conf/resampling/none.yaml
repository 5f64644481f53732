# Analyse the full data once.
_target_: longseq.plugins.resampling.none.FullData
