# A Dask cluster of processes on this machine. The default for study.
_target_: longseq.workflow.engines.Local
workers: null  # one for each core if null
memory: null  # the cap on each worker, such as 4GB; none if null
scratch: null  # the folder for partitions; runs/ if null
