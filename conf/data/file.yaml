# Your own file: CSV, TSV, Parquet, Excel, Stata, SAS, SPSS or R.
_target_: longseq.plugins.data.file.File
path: null  # the file, with one row per observation
