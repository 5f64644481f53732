"""The parts of summary.json."""

import hashlib
import math
import platform
from dataclasses import fields, is_dataclass
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from longseq.base.arrays import Floats
from longseq.core.analysis import Analysis
from longseq.core.panel.part import Part
from longseq.data.model import Dataset
from longseq.data.model_data import ModelFacts
from longseq.results.time_scale import mean_gap, time_scale_in_rows

PACKAGES = ("longseq", "numpy", "scipy", "pandas", "numba", "formulaic")


def choices_made(analysis: Analysis) -> dict[str, dict[str, Any]]:
    """Return what the adaptive options chose and why, by group. It is empty if every option was explicit."""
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


def accounting(data: ModelFacts, analysis: Analysis) -> tuple[int, int, dict[str, int]]:
    """Return the numbers of rows and of subjects that some stage uses, and of the other rows by reason."""
    panel, stage_two = analysis.inference.panel, analysis.inference.stage_two
    subjects = len(panel.lengths) if stage_two is None else len(stage_two.baselines)
    absorbed, dropped = analysis.inference.absorbed, dict(data.dropped)
    # A stratum without events is reported as dropped, though its exposure still counts in stage two.
    rows = (
        int(panel.rows.starts[subjects]) if absorbed.one_per_subject else len(analysis.inference.fit.sample)
    )
    if rows < len(panel.rows):
        dropped[f"{absorbed.unit} {panel.family.uninformative_words.brief}"] = len(panel.rows) - rows
    return rows, subjects, dropped


def resampling_settings(analysis: Analysis) -> dict[str, float]:
    """Return the numeric settings that the resampling scheme drew with, including any that it chose itself."""
    scheme = analysis.method.resampling
    if not scheme.draws:
        return {}
    names = [field.name for field in fields(scheme)] if is_dataclass(scheme) else ["draws"]
    settings = {name: value for name in names if isinstance(value := getattr(scheme, name), int | float)}
    return settings | {"failed_draws": analysis.failed_draws}


def planning(analysis: Analysis) -> dict[str, float | None]:
    """Return what `experiment=power` needs of a pilot study, beside the correlation's parameters."""
    panel, stage_two = analysis.inference.panel, analysis.inference.stage_two

    def sums_of(part: Part) -> tuple[Floats, Floats, Floats]:
        means, trials = part.sums(part.offset) / part.sequences.lengths, part.distribution.trials
        squares = part.sums(np.square(part.offset - np.repeat(means, part.sequences.lengths)))
        return means, squares, part.sequences.lengths.astype(float) if trials is None else part.sums(trials)

    (mean_log_exposures, squares, trials), rows = panel.rows.joined(sums_of), len(panel.rows)
    gamma = float(analysis.parameters.get("gamma", math.nan))
    sigma_b2 = math.nan if stage_two is None else stage_two.sigma_b2
    if stage_two is not None and not stage_two.effects.reweighted:
        # Least squares gives the variance of the estimated intercepts, which includes their sampling error.
        sigma_b2 -= stage_two.mean_noise
    return {
        "mean": json_number(panel.scaling.total_outcome / rows),
        "trials": float(trials.sum() / rows),
        "exposure_sd": json_number(np.sqrt(squares.sum() / rows)),
        "exposure_sd_between": json_number(mean_log_exposures.std()),
        "row_gap": json_number(mean_gap(panel)),
        "time_scale": json_number(time_scale_in_rows(panel, gamma)),
        "sigma_b2": json_number(float(np.maximum(sigma_b2, 0))),
    }


def records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """Return the frame's rows, with its index, as dicts that JSON can hold."""
    return [
        {str(key): json_number(value) if isinstance(value, float) else value for key, value in row.items()}
        for row in frame.reset_index().to_dict("records")
    ]


def data_hash(dataset: Dataset) -> str:
    """Return the source's own fingerprint, or else a SHA-256 of the frame's column names and values."""
    if dataset.fingerprint is not None:
        return dataset.fingerprint
    digest = hashlib.sha256()
    for name, column in dataset.frame.items():
        try:
            hashed = pd.util.hash_pandas_object(column, index=False)
        except TypeError:  # The column holds lists or the like, so the model cannot be using it.
            hashed = pd.util.hash_pandas_object(column.astype(str), index=False)
        digest.update(repr(name).encode() + hashed.to_numpy().tobytes())
    return digest.hexdigest()


def versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {
        package: metadata.version(package) for package in PACKAGES
    }


def json_number(value: float) -> float | None:
    """Return the value, or None if it is NaN or infinite, which JSON cannot hold."""
    return float(value) if math.isfinite(value) else None
