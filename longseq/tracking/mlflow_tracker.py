"""The tracker of `tracking=mlflow`."""

from collections.abc import Sequence

from longseq.errors import InputError
from longseq.tracking.address import describe, parse_address
from longseq.tracking.entry import to_entry
from longseq.tracking.tracker import Run


class MlflowTracker:
    def __init__(self, uri: str | None = None, experiment: str = "longseq") -> None:
        if experiment is None or not str(experiment).strip():
            raise InputError("tracking.experiment is empty. Give it a name, or leave it out.")
        self._address = parse_address(uri)
        self._experiment = str(experiment)  # Hydra turns tracking.experiment=2024 into a number.

    def warm_up(self) -> None:
        return None

    def record(self, run: Run, children: Sequence[Run] = ()) -> str:
        from longseq.tracking.mlflow_store import open_store

        with open_store(self._address) as store:
            run_id = store.write(self._experiment, to_entry(run), [to_entry(child) for child in children])
        return f"MLflow run {run_id[:8]} in {describe(self._address)}"
