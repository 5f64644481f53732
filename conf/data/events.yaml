# Your own log of events, or counts without their zeros, counted by subject and period.
_target_: longseq.plugins.data.events.Events
path: null  # the file, with one row per event; or a folder or a glob
count: null  # its column of counts, if a row can stand for several events
where: null  # a condition on the log's columns, which selects the events to count
period: null  # hour, day, week, month, "15 minutes" or a number; a day if null
period_label: start  # or end, if the files name a week or the like by its last day
times: null  # a file with one row per time observed, or per subject and time, and any covariates
times_period: null  # the time that a row of it stands for; by default its own step
subjects: null  # a file with one row per subject, and any covariates
entry: null  # its column for the first time observed; by default one called entry, if there is one
exit: null  # likewise for the last
rename: null  # these and the rest are as for data=file
columns: null
wide: null
sheet: null
encoding: null
decimal: null
missing: []
partitioned: auto  # a log is always read into memory, so true is refused
