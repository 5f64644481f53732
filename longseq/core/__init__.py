"""The statistics. Nothing here knows of Hydra, Dask, MLflow, matplotlib or any plugin."""
