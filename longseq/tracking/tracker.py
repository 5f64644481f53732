"""The contract between the commands and whatever keeps a record of their runs."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, Protocol, runtime_checkable

from longseq.base.notes import LongseqError
from longseq.tracking.output import flatten, read_fit, written_files


class TrackingError(LongseqError):
    """The store could not be opened, read or written. Output folders are not affected."""


@dataclass(frozen=True)
class Run:
    """A piece of work that has ended.

    Attributes
    ----------
    kind, name : str
        What sort of work it was, and the name by which `longseq compare` finds it.
    params, metrics, tags : mapping
        Settings, numbers and labels. Their keys may be any text.
    files : sequence of Path, or Path
        The files to keep, or a folder that stands for the files directly in it.
    started, ended : float
        Seconds since the epoch.
    error : str or None
        The reason, if the work failed.
    headline : str
        A line to show after the name.
    description : str
        A longer account, in Markdown.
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
    headline: str = ""
    description: str = ""


@runtime_checkable
class Tracker(Protocol):
    """Keeps a record of runs. An option of the group `tracking` names such a class."""

    def warm_up(self) -> None:
        """Begin slow preparations in the background. Calling this is optional."""

    def record(self, run: Run, children: Sequence[Run] = ()) -> str | None:
        """Store a run with its children, and return a line that says where, or raise TrackingError."""


class NullTracker:
    """The tracker of `tracking=none`, which keeps no record and has no settings."""

    def warm_up(self) -> None:
        return None

    def record(self, run: Run, children: Sequence[Run] = ()) -> str | None:
        return None


def choice_tags(choices: Mapping[str, Mapping[str, Any]]) -> dict[str, str]:
    """Return tags that say what each `auto` chose, and why."""
    return {
        f"{group}.{key}": str(choice[key])
        for group, choice in choices.items()
        for key in ("chosen", "reason")
    }


def fit_run(folder: Path, name: str, started: float) -> Run:
    """Return the record of the fit whose output is in `folder`."""
    fit = read_fit(folder)
    summary = fit.summary
    metrics = {
        f"{column}/{term}": float(value)
        for column, values in fit.estimates.select_dtypes("number").items()
        for term, value in values.items()
    }
    for term, row in fit.heterogeneity.items():
        numbers = {column: value for column, value in row.items() if isinstance(value, int | float)}
        metrics |= {f"heterogeneity/{column}/{term}": float(value) for column, value in numbers.items()}
    for key, value in flatten(summary).items():
        if isinstance(value, int | float) and key not in ("format_version", "confidence"):
            metrics[key.replace(".", "/", 1)] = float(value)
    tags = {
        "data_hash": fit.data_hash,
        "data": str(summary.get("data", "")),
        "synthetic": str(summary.get("synthetic", False)).lower(),
        "warnings": ",".join(fit.warning_codes),
    } | choice_tags(fit.choices)
    files = written_files(folder)
    return Run("fit", name, fit.settings | {"data_hash": fit.data_hash}, metrics, tags, files, started)
