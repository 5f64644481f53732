"""Within-cluster resampling schemes."""
