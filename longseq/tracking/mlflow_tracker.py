"""The tracker of `tracking=mlflow`."""

from collections.abc import Sequence

from longseq.errors import InputError
from longseq.tracking.address import describe, parse_address
from longseq.tracking.entry import to_entry
from longseq.tracking.recorder import Record, Recorder
from longseq.tracking.tracker import Run, TrackingError


class MlflowTracker:
    def __init__(self, uri: str | None = None, experiment: str = "longseq") -> None:
        if experiment is None or not str(experiment).strip():
            raise InputError("tracking.experiment is empty. Give it a name, or leave it out.")
        self._address = parse_address(uri)
        self._experiment = str(experiment)  # Hydra turns tracking.experiment=2024 into a number.
        self._recorder: Recorder | None = None

    def warm_up(self) -> None:
        if self._recorder is None:
            self._recorder = Recorder()

    def record(self, run: Run, children: Sequence[Run] = ()) -> str:
        try:
            record = Record(self._address, self._experiment, to_entry(run), tuple(map(to_entry, children)))
        except OSError as error:
            raise TrackingError(f"Could not read {error.filename} to record it: {error.strerror}.") from error
        recorder, self._recorder = self._recorder, None
        run_id = record.write() if recorder is None else recorder.write(record)
        return f"MLflow run {run_id[:8]} in {describe(self._address)}"
