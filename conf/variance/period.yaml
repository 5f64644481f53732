# Clustered on periods of time alone, for one series or very few.
_target_: longseq.plugins.variance.period.ByPeriod
period: null  # in the unit of the time column, days for dates; periods of equal rows if null
