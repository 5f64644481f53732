"""A process that loads MLflow while the analysis runs, and then writes its record.

Loading takes about three seconds and holds the interpreter's lock, so a thread would save nothing.
"""

import atexit
import gc
import os
import pickle
import signal
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass

from longseq.tracking.address import Address
from longseq.tracking.entry import Entry
from longseq.tracking.tracker import TrackingError

_SECONDS_TO_STOP = 30


@dataclass(frozen=True)
class Record:
    address: Address
    experiment: str
    entry: Entry
    children: tuple[Entry, ...]

    def write(self) -> str:
        """Write in this process, and return the run's id."""
        from longseq.tracking.mlflow_store import open_store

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
