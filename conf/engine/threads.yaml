# Dask's threaded scheduler: nothing to start. The default for fit.
_target_: longseq.workflow.engines.Threads
workers: null  # one for each core if null
