"""The command line: assemble from config, execute over Dask, record."""
