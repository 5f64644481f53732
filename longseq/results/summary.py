"""The parts of summary.json."""

import hashlib
import math
import platform
from dataclasses import fields, is_dataclass
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from longseq.core.analysis import Analysis
from longseq.data.model import Dataset
from longseq.data.model_data import ModelData

PACKAGES = ("longseq", "numpy", "scipy", "pandas", "numba", "formulaic")


def choices_made(analysis: Analysis) -> dict[str, dict[str, Any]]:
    """By group; empty if every option was explicit."""
    return {
        choice.group: {
            "chosen": choice.chosen,
            "first_choice": choice.first_choice,
            "switched": choice.switched,
            "reason": choice.reason,
            "evidence": {name: json_number(value) for name, value in choice.evidence.items()},
        }
        for choice in analysis.choices
    }


def accounting(data: ModelData, analysis: Analysis) -> tuple[int, int, dict[str, int]]:
    """The rows and the subjects that some stage uses, and the other rows by reason."""
    panel, second = analysis.inference.panel, analysis.inference.stage_two
    subjects = len(panel.lengths) if second is None else len(second.log_rates)
    rows, dropped = int(panel.starts[subjects]), dict(data.dropped)
    lacking = "without events" if not panel.family.is_bounded else "with one outcome only"
    if panel.stratum is not None:  # their rows still count towards a subject's exposure in stage two
        rows = len(analysis.inference.fit.sample.count)
        dropped |= {f"stratum {lacking}": len(panel.count) - rows} if rows < len(panel.count) else {}
    elif rows < len(panel.count):
        dropped[f"subject {lacking}"] = len(panel.count) - rows
    return rows, subjects, dropped


def resampling_settings(analysis: Analysis) -> dict[str, float]:
    """The numbers that the scheme drew with, including any that it chose."""
    scheme = analysis.method.resampling
    if not scheme.draws:
        return {}
    names = [field.name for field in fields(scheme)] if is_dataclass(scheme) else ["draws"]
    settings = {name: value for name in names if isinstance(value := getattr(scheme, name), int | float)}
    return settings | {"failed_draws": analysis.failed_draws}


def planning(analysis: Analysis) -> dict[str, float | None]:
    """What `experiment=power` needs of a pilot study, beside the correlation's parameters."""
    panel, second = analysis.inference.panel, analysis.inference.stage_two
    span = (panel.time[panel.starts[1:] - 1] - panel.time[panel.starts[:-1]]).sum()
    within = panel.offset - np.repeat(
        np.add.reduceat(panel.offset, panel.starts[:-1]) / panel.lengths, panel.lengths
    )
    between = math.nan if second is None else second.sigma_b2
    if second is not None and not second.effects.reweighted:  # the spread of estimates holds their own noise
        between -= second.noise
    return {
        "mean": json_number(panel.count.mean()),
        "trials": 1.0 if panel.distribution.trials is None else float(panel.distribution.trials.mean()),
        "exposure_sd": json_number(within.std()),
        "row_gap": json_number(span / max(len(panel.count) - len(panel.lengths), 1)),
        "sigma_b2": json_number(float(np.maximum(between, 0))),
    }


def records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    return [
        {str(key): json_number(value) if isinstance(value, float) else value for key, value in row.items()}
        for row in frame.reset_index().to_dict("records")
    ]


def data_hash(dataset: Dataset) -> str:
    if dataset.fingerprint is not None:
        return dataset.fingerprint
    digest = hashlib.sha256()
    for name, column in dataset.frame.items():
        try:
            hashed = pd.util.hash_pandas_object(column, index=False)
        except TypeError:  # lists and the like, in a column that the model cannot be using
            hashed = pd.util.hash_pandas_object(column.astype(str), index=False)
        digest.update(repr(name).encode() + hashed.to_numpy().tobytes())
    return digest.hexdigest()


def versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {
        package: metadata.version(package) for package in PACKAGES
    }


def json_number(value: float) -> float | None:
    """JSON has no NaN."""
    return float(value) if math.isfinite(value) else None
