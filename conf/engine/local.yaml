# A Dask cluster of processes on this machine. The default for study.
_target_: longseq.workflow.engines.Local
workers: null  # one for each core if null
