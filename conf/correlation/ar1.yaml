# Correlation alpha^gap, with gaps in time, or in rows if there is no time column.
_target_: longseq.plugins.correlation.ar1.Ar1
