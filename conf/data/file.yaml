# Your own file: CSV, TSV, Parquet, Excel, Stata, SAS, SPSS or R.
_target_: longseq.plugins.data.file.File
path: null  # the file, with one row per observation
subjects: null  # a second file with one row per subject, joined on model.subject
times: null  # a further file with one row per time, or per subject and time, joined on model.time
sheet: null  # a workbook's sheet, or a table of an .xpt or .RData, by name or number; by default the one with the model's columns
encoding: null  # such as latin-1, for text that is not Unicode
decimal: null  # point or comma; needed only if the file does not show which
missing: []  # further codes for a missing value, such as [-999,unknown]
