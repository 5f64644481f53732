"""Records of finished runs, in MLflow."""
