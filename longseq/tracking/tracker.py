"""The contract between the commands and whatever keeps a record of their runs."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, Protocol, runtime_checkable

from longseq.base.notes import LongseqError
from longseq.tracking.output import flatten, read_fit


class TrackingError(LongseqError):
    """The store could not be opened, read or written. Output folders are not affected."""


@dataclass(frozen=True)
class Run:
    """A piece of work that has ended. Keys may be any text.

    `files` is a list, or a folder that stands for the files directly in it. Times are in seconds since
    the epoch. A run with an `error` has failed.
    """

    kind: Literal["fit", "sweep", "study", "study_cell", "table", "table_cell"]
    name: str
    params: Mapping[str, object] = field(default_factory=dict)
    metrics: Mapping[str, float] = field(default_factory=dict)
    tags: Mapping[str, str] = field(default_factory=dict)
    files: Sequence[Path] | Path = ()
    started: float = field(default_factory=time.time)
    error: str | None = None
    ended: float = field(default_factory=time.time)
    headline: str = ""  # a line to show after its name
    description: str = ""  # in Markdown


@runtime_checkable
class Tracker(Protocol):
    def warm_up(self) -> None:
        """Begin slow preparations in the background. Calling this is optional."""

    def record(self, run: Run, children: Sequence[Run] = ()) -> str | None:
        """Store a run with its children, and return a line that says where, or raise TrackingError."""


class NullTracker:
    """Keeps no record."""

    def warm_up(self) -> None:
        return None

    def record(self, run: Run, children: Sequence[Run] = ()) -> str | None:
        return None


def choice_tags(choices: Mapping[str, Mapping[str, Any]]) -> dict[str, str]:
    return {
        f"{group}.{key}": str(choice[key])
        for group, choice in choices.items()
        for key in ("chosen", "reason")
    }


def fit_run(folder: Path, name: str, started: float) -> Run:
    """The record of the fit whose output is in `folder`."""
    fit = read_fit(folder)
    summary = fit.summary
    metrics = {
        f"{column}/{term}": float(value)
        for column, values in fit.estimates.select_dtypes("number").items()
        for term, value in values.items()
    }
    for key, value in flatten(summary).items():
        if isinstance(value, int | float) and key not in ("format_version", "confidence"):
            metrics[key.replace(".", "/", 1)] = float(value)
    tags = {
        "data_hash": fit.data_hash,
        "data": str(summary.get("data", "")),
        "synthetic": str(summary.get("synthetic", False)).lower(),
        "warnings": ",".join(fit.warning_codes),
    } | choice_tags(fit.choices)
    files = [
        folder / file for file in sorted({"summary.json", *summary["files"]}) if (folder / file).is_file()
    ]
    return Run("fit", name, fit.settings | {"data_hash": fit.data_hash}, metrics, tags, files, started)
