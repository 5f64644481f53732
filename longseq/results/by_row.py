"""Fitted values and residuals, in the order of the data that were read."""

import numpy as np

from longseq.base.arrays import Floats
from longseq.core.inference.baselines import subject_baselines
from longseq.core.inference.intervals import Inference
from longseq.data.model_data import ModelData


def fitted_and_residuals(inference: Inference, data: ModelData) -> tuple[Floats, Floats]:
    """Return each row's fitted outcome and residual, on the outcome's own scale. Dropped rows get NaN."""
    panel, fit = inference.panel, inference.fit
    mean, subjects = fit.mean, fit.subject_intercepts
    assert panel.data_rows is not None
    if subjects and fit.needs_matched_intercepts:
        # The fit's intercepts then rest mostly on the first and last rows. Use those that match each subject's mean.
        baselines = subject_baselines(panel, fit, subjects).values
        intercepts = baselines + panel.covariate_means[:subjects] @ fit.coefficients
        mean = fit.sample.rows.whole.means(intercepts, fit.coefficients)
    # A subject or stratum whose outcomes are all 0 takes no part in the fit. Its intercept would tend to minus
    # infinity, where the fit is exact, so its rows keep their outcomes as their fitted values.
    in_panel_order = panel.rows.whole.outcome.copy()
    in_panel_order[inference.absorbed.fitted_rows(panel)] = mean
    fitted = np.empty(len(in_panel_order))
    fitted[panel.data_rows] = in_panel_order
    if data.trials is not None:
        fitted *= data.trials
    return _over_rows_read(fitted, data), _over_rows_read(data.outcome - fitted, data)


def _over_rows_read(values: Floats, data: ModelData) -> Floats:
    """Return the values of the kept rows among all rows that were read, with NaN for the dropped ones."""
    if data.is_dropped is None:
        return values
    padded = np.full(data.rows_read, np.nan)
    padded[~data.is_dropped] = values
    return padded
