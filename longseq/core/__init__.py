"""The statistics. They know nothing of configuration, clusters, tracking or any plugin.

`analysis.py` is the place to start, and `shared_work.py` lists its steps. These words have one meaning throughout:

subject      One of the few units that are observed many times.
stratum      Some of a subject's rows, which get an intercept of their own under `model.strata`.
cluster      Rows that a sandwich takes for independent of all others: a subject or, in a subsample, a part of one.
sequence     Rows in time order that the working covariance W links: a cluster, or its rows in one stratum.
group        The sequences that share an absorbed intercept: those of one subject, or of one stratum.
part         Some whole sequences in memory, which is all that one step of a pass sees.
pass         One map over the parts, which returns small sums. Threads or workers run it.
time effects An intercept for each time, or for each period that the user names, which all subjects share.
period       A stretch of time that all subjects share. A cell is one cluster's rows in one period.
stage one    The estimating equations. Its coefficients are the slopes.
baseline     A subject's linear predictor where every column that varies within subjects is 0.
stage two    The regression of the baselines on the columns that are constant within subjects.
lone         Of a direction of the slopes: informed by one cluster or period alone, so that no spread shows its error.
spread       The variation between subjects, clusters or periods, by which an error is measured.
check        A test of one of a fit's assumptions. It may make `auto` switch, and it may leave a note.
"""
