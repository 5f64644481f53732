"""Marginal incidence-rate curves, as in the paper's Figure 3.

A marginal rate needs the marginal intercept, so a curve has a fit of its own: a spline and at most one
factor, under working independence and without subject effects.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from longseq.base.arrays import Floats
from longseq.base.notes import InputError, raised
from longseq.base.parallel import Workers
from longseq.base.seeds import Seed
from longseq.base.validation import require_number, require_whole
from longseq.core.analysis import Analysis, analyse
from longseq.core.method import Method
from longseq.core.panel.building import build_panel
from longseq.core.subject_effects import NoSubjectEffects
from longseq.data.columns.coded_dates import coding_of, dates_of
from longseq.data.columns.names import fold
from longseq.data.expressions.syntax import in_back_ticks
from longseq.data.formula.column import Column
from longseq.data.limits import MAX_CELLS, MAX_COLUMNS
from longseq.data.model import Dataset, Model
from longseq.data.model_data import ModelData, prepare
from longseq.plugins.resampling.none import FullData
from longseq.plugins.variance.auto import Auto
from longseq.plugins.variance.cr2 import Cr2
from longseq.results.frames import fitted_means, with_limits

POINTS = 100  # A curve is evaluated at so many points.
DEGREE = 3  # The spline is cubic.
MOST_LEVELS = 100  # The factor to average over may have so many levels, since each adds a column to the fit.
SECONDS_PER_DAY = 86_400


@dataclass(frozen=True)
class Curve:
    """A request for a marginal curve: the `curve` section of a configuration.

    Parameters
    ----------
    over : str
        The column of numbers, dates or durations along which the curve runs.
    average_over : str, optional
        A factor. The curve is the mean over its levels, taken on the scale of the link.
    per : float, default 1
        The units of exposure that the rate is for.
    df : int, default 8
        The spline's degrees of freedom; at least 3.
    """

    over: str
    average_over: str | None = None
    per: float = 1
    df: int = 8

    def __post_init__(self) -> None:
        require_number("curve.per", self.per, 0, strictly=True)
        require_whole("curve.df", self.df, DEGREE, MAX_COLUMNS)

    @property
    def variables(self) -> list[str]:
        return [str(name) for name in (self.over, self.average_over) if name is not None]

    def added_to(self, model: Model) -> Model:
        """Return the model with the curve's columns added to its formula, so that they are read too."""
        already_read = {fold(str(name)) for name in (model.time, model.exposure)}
        terms = "".join(
            f" + {in_back_ticks(name)}" for name in self.variables if fold(name) not in already_read
        )
        return replace(model, formula=model.formula + terms)


def curve_columns(curve: Curve, data: ModelData, source: pd.DataFrame) -> list["pd.Series[Any]"]:
    """Return the column that the curve runs along, and then any factor, in the rows that were analysed."""
    frame = data.frame
    if not {fold(name) for name in curve.variables} <= {fold(name) for name in frame.columns}:
        frame = prepare(source, curve.added_to(data.model), data.encode.spelling).frame
        if len(frame) < len(data.frame):
            raise InputError(
                "The curve's columns are missing in rows that the model uses. Add them to the formula."
            )
    by_folded_name = {fold(name): name for name in frame.columns}
    columns = [frame[name if name in frame else by_folded_name[fold(name)]] for name in curve.variables]
    if columns[0].dtype.kind == "m":
        columns[0] = columns[0].dt.total_seconds() / SECONDS_PER_DAY
    elif columns[0].dtype.kind == "f" and (date_coding := coding_of(columns[0], data.model.time_format)):
        columns[0] = dates_of(columns[0], date_coding, None)
    if columns[0].dtype.kind not in "iufM":
        raise InputError(
            f"curve.over is '{curve.over}', which holds categories. Choose a column of numbers or dates."
        )
    if len(columns) > 1 and columns[1].nunique() > MOST_LEVELS:
        raise InputError(
            f"curve.average_over has over {MOST_LEVELS} levels. Choose a factor, such as the month."
        )
    width = curve.df + (columns[1].nunique() if len(columns) > 1 else 1)
    if width * len(frame) > MAX_CELLS:
        raise InputError(
            f"The curve needs {width:,} columns of {len(frame):,} rows, which is past the limit of {MAX_CELLS:,} "
            "cells. Lower curve.df."
        )
    return columns


def rate_curve(
    curve: Curve,
    dataset: Dataset,
    data: ModelData,
    method: Method,
    seed: Seed,
    confidence: float,
    workers: Workers,
) -> pd.DataFrame:
    """Fit the curve and return it with its limits. `attrs["variance"]` describes the variance of the band."""
    along, *factor = curve_columns(curve, data, dataset.frame)
    is_date = along.dtype.kind == "M"
    x = ((along - along.min()).dt.total_seconds() if is_date else along).to_numpy(dtype=float)
    grid = np.linspace(x.min(), x.max(), POINTS)
    basis = _spline_basis(x, np.concatenate((x, grid)), curve)
    design = [np.ones(len(x)), *basis[:, : len(x)]]
    grid_design = [np.ones(POINTS), *basis[:, len(x) :]]
    names = ["Intercept", *(f"spline {k + 1} of {curve.over}" for k in range(len(basis)))]
    if factor:
        codes, levels = pd.factorize(factor[0], sort=True)
        design += [(codes == code).astype(float) for code in range(1, len(levels))]
        # A weight of 1 / levels on each indicator gives the mean of the log rate over the levels.
        grid_design += [np.full(POINTS, 1 / len(levels))] * (len(levels) - 1)
        names += [f"{curve.average_over} {level}" for level in levels[1:]]
    columns = tuple(Column(name, name, (), name, name) for name in names)
    unadjusted = replace(
        data,
        model=replace(data.model, varying=()),
        design=tuple(design),
        columns=columns,
        has_strata=False,
        has_time_effects=False,
        stratum=None,
        time_code=None,
    )
    panel = build_panel(unadjusted, workers.threads)
    # Without subject effects, most of the error comes from the differences between subjects. The chosen variance
    # measures those only if it has clusters; otherwise cr2 takes its place, or `auto` for a single series.
    methods = [
        Method(None, variance, FullData(), NoSubjectEffects(), rules=method.rules)
        for variance in (method.variance, Auto() if panel.is_single_series else Cr2())
    ]
    chosen, fallback = analyse(panel, methods, seed.child("curve"), workers)
    analysis = (
        chosen if isinstance(chosen, Analysis) and chosen.inference.variance.clusters else raised(fallback)
    )
    family = data.model.family
    means = fitted_means(analysis.inference, np.column_stack(grid_design), confidence)
    rates = means[with_limits(family.quantity)].clip(upper=family.upper) * curve.per
    rates.index = pd.Index(
        along.min() + pd.to_timedelta(grid.round(), unit="s") if is_date else grid, name=along.name
    )
    rates.attrs["variance"] = analysis.method.variance.describe()
    return rates


def _spline_basis(x: Floats, at: Floats, curve: Curve) -> Floats:
    """Return cubic B-splines with knots at quantiles of x, a row for each. The intercept replaces the first."""
    from scipy.interpolate import BSpline

    knots = np.unique(np.quantile(x, np.linspace(0, 1, curve.df - DEGREE + 2)))
    if len(np.unique(x)) <= len(knots) + DEGREE - 2 or len(knots) < 2:
        raise InputError(
            f"'{curve.over}' has too few distinct values for the curve's spline. Lower curve.df."
        )
    padded = np.concatenate(([knots[0]] * DEGREE, knots, [knots[-1]] * DEGREE))
    return np.ascontiguousarray(BSpline.design_matrix(at, padded, DEGREE).toarray().T[1:], dtype=float)
