"""Fitted values and residuals, in the order of the data that were read."""

import numpy as np

from longseq.base.arrays import Floats
from longseq.core.inference.intervals import Inference
from longseq.core.inference.levels import leans_on_ends, subject_levels
from longseq.core.panel.distribution import informative
from longseq.data.model_data import ModelData


def fitted_and_residuals(inference: Inference, data: ModelData) -> tuple[Floats, Floats]:
    """On the outcome's own scale, and NaN in dropped rows."""
    panel, mean = inference.panel, inference.fit.mean
    if panel.stratum is None and leans_on_ends(inference.fit):
        subjects = len(inference.fit.intercepts)
        levels = (
            subject_levels(panel, inference.fit, subjects)[0]
            + panel.means[:subjects] @ inference.fit.coefficients
        )
        mean = inference.fit.sample.means(panel.starts[: subjects + 1], levels, inference.fit.coefficients)
    # Where every outcome of a subject or stratum is 0, the intercept tends to where the fit is exact.
    ordered = panel.count.copy()
    if panel.stratum is None:
        ordered[: len(mean)] = mean
    else:
        ordered[informative(panel.family, panel.count, panel.stratum)[panel.stratum]] = mean
    fitted = np.empty(len(ordered))
    fitted[panel.rows] = ordered
    fitted *= 1 if data.trials is None else data.trials
    both = np.full((2, data.rows_read), np.nan)
    both[:, slice(None) if data.is_dropped is None else ~data.is_dropped] = fitted, data.count - fitted
    return both[0], both[1]
