# No working correlation: the estimate that needs the fewest assumptions.
_target_: longseq.plugins.correlation.independence.Independence
