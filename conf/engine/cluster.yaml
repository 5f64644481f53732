# A running Dask scheduler, whose workers have longseq installed.
_target_: longseq.workflow.engines.Cluster
address: null  # such as tcp://127.0.0.1:8786
wait: 600  # seconds to bear with a scheduler that has no workers
