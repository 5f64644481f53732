# The plain sandwich of most GEE software; too narrow with few subjects.
_target_: longseq.plugins.variance.robust.Robust
