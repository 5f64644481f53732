# Your own file: CSV, TSV, Parquet, Excel, Stata, SAS, SPSS or R.
_target_: longseq.plugins.data.file.File
path: null  # the file, with one row per observation; or a folder or a glob
subjects: null  # a second file with one row per subject, joined on model.subject
times: null  # a further file with one row per time, or per subject and time, joined on model.time
rename: null  # new name: the names that the files give that column
columns: null  # name: an expression, such as date(Year, Month, Day)
wide: null  # subjects or times, if path has a column for each
period: null  # the time that a row stands for, over which finer covariates are averaged; by default the rows' own step
times_period: null  # likewise for a row of times
period_label: start  # or end, if the files name a week or the like by its last day
sheet: null  # a workbook's sheet, or a table of an .xpt or .RData, by name or number; by default the one with the model's columns
encoding: null  # such as latin-1, for text that is not Unicode
decimal: null  # point or comma; needed only if the file does not show which
missing: []  # further codes for a missing value, such as [-999,unknown]
partitioned: auto  # true has the workers read and fit the rows in partitions; auto does so if they would not fit in memory
