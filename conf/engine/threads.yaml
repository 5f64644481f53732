# Dask's threaded scheduler: nothing to start. The default for fit.
_target_: longseq.workflow.engines.Threads
workers: null  # one for each core if null
memory: null  # for each thread of a fit in partitions, such as 4GB; a share of what is free if null
scratch: null  # the folder for partitions; runs/ if null
