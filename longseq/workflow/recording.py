"""Tracking comes last, so that its failure costs no result."""

from collections.abc import Sequence

from longseq.notes import Note
from longseq.tracking.tracker import Run, Tracker, TrackingError
from longseq.workflow import console


def record(tracker: Tracker, run: Run, children: Sequence[Run] = ()) -> int:
    """The exit status: 0, since there is a result whether or not it could be tracked."""
    try:
        if place := tracker.record(run, children):
            console.progress(place)
    except TrackingError as error:
        console.warn(Note("tracking_failed", f"{error} The output folder is complete."))
    return 0
