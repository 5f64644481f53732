# Clustered on subjects and on periods of time, for shocks that subjects share.
_target_: longseq.plugins.variance.two_way.TwoWay
period: null  # in the unit of the time column, days for dates; chosen from the data if null
