"""The tracker of `tracking=mlflow`. A second process loads MLflow while the analysis runs, and writes the record.

Loading takes about three seconds and holds the interpreter's lock, so a thread would save nothing.
"""

import atexit
import gc
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from longseq.base.notes import InputError
from longseq.tracking.address import Address, describe, parse_address, tracking_error
from longseq.tracking.entry import Entry, to_entry
from longseq.tracking.tracker import Run, TrackingError

_SECONDS_TO_STOP = 30


@dataclass(frozen=True)
class Record:
    address: Address
    experiment: str
    entry: Entry
    children: tuple[Entry, ...]

    def write(self) -> str:
        """Write in this process, and return the run's id."""
        try:
            from longseq.tracking.mlflow_store import open_store
        except OSError as error:  # it wants a temporary folder, which a full disk denies
            raise tracking_error(error, self.address) from None

        with open_store(self.address) as store:
            return store.write(self.experiment, self.entry, self.children)


class Recorder:
    """Writes one record. If its parent dies, it finishes the record that it has and ends."""

    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # Ctrl-C reaches it once, through the parent.
        )
        atexit.register(self._stop)

    def write(self, record: Record) -> str:
        try:
            reply, _ = self._process.communicate(pickle.dumps(record))
        finally:
            self._stop()
        if not reply:
            return record.write()  # The process died. Here it either works or says why not.
        outcome: str | TrackingError = pickle.loads(reply)
        if isinstance(outcome, TrackingError):
            raise outcome
        return outcome

    def _stop(self) -> None:
        self._process.terminate()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(_SECONDS_TO_STOP)
        self._process.kill()


_early: list[Recorder] = []


def start_early() -> None:
    """Before the command's own imports, and so before it knows its tracker. An unused recorder ends with it."""
    _early[:] = _early or [Recorder()]


def serve() -> None:
    replies, sys.stdout = sys.stdout.buffer, sys.stderr
    gc.disable()  # Saves a sixth of the time, in a process that is short-lived.
    from longseq.tracking.mlflow_store import preload

    preload()
    record: Record = pickle.load(sys.stdin.buffer)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the run is marked as killed.
    outcome: str | TrackingError
    try:
        outcome = record.write()
    except TrackingError as error:
        outcome = error
    replies.write(pickle.dumps(outcome))
    replies.flush()
    os._exit(0)  # Unloading MLflow would take half a second more.


class MlflowTracker:
    def __init__(self, uri: str | None = None, experiment: str = "longseq") -> None:
        if experiment is None or not str(experiment).strip():
            raise InputError("tracking.experiment is empty. Give it a name, or leave it out.")
        self._address = parse_address(uri)
        self._experiment = str(experiment)  # Hydra turns tracking.experiment=2024 into a number.
        self._recorder: Recorder | None = None

    def warm_up(self) -> None:
        if self._recorder is None:
            self._recorder = _early.pop() if _early else Recorder()

    def record(self, run: Run, children: Sequence[Run] = ()) -> str:
        try:
            record = Record(self._address, self._experiment, to_entry(run), tuple(map(to_entry, children)))
        except OSError as error:
            raise TrackingError(f"Could not read {error.filename} to record it: {error.strerror}.") from error
        recorder, self._recorder = self._recorder, None
        run_id = record.write() if recorder is None else recorder.write(record)
        return f"MLflow run {run_id[:8]} in {describe(self._address)}"
