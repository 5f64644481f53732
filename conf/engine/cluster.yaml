# A running Dask scheduler, whose workers have longseq installed.
_target_: longseq.workflow.engines.Cluster
address: null  # such as tcp://127.0.0.1:8786
wait: 600  # seconds to bear with a scheduler that has no workers
memory: null  # what a fit in partitions may use on each worker, such as 4GB; the worker's own limit if null
scratch: null  # the folder for partitions, which every worker must have at that path; runs/ if null
