# Record runs in MLflow: in runs/mlflow.db, or in the server or database that `uri` names.
_target_: longseq.tracking.mlflow_tracker.MlflowTracker
uri: null
experiment: longseq
