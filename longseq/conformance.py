"""A check that plugin authors can run on their own plugin."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from longseq.base.notes import InputError, LongseqError
from longseq.base.seeds import Seed
from longseq.contracts import DataSource, Family, Model, Resampling, VarianceEstimator, WorkingCorrelation
from longseq.core.analysis import Analysis, analyse
from longseq.core.method import Method
from longseq.core.panel.building import build_panel
from longseq.core.panel.panel import Panel
from longseq.data.model_data import prepare
from longseq.workflow.config.components import by_name

MODEL = Model("y ~ z + x + wave", "subject", "time", "exposure")
UNIT_CHANGE = 1000.0  # A covariate is multiplied by this, which must divide its standard error by the same.
UNIT_TOLERANCE = 1e-3  # This relative tolerance leaves room for the error of iterative fits.
DIFFERENCE_STEP = 1e-6  # A link's derivative is checked against a central difference with this step.
DERIVATIVE_TOLERANCE = 1e-5  # This relative tolerance is well above the error of that difference.
SYMMETRY_TOLERANCE = 1e-8  # This share of a matrix's largest entry leaves room for rounding.


def check_plugin(plugin: object, model: Model = MODEL) -> None:
    """Check that a plugin keeps its contract, by running it on a small example.

    Call it from a plugin's own tests. It finds mistakes of form, and cannot show that a method is statistically
    sound: ``longseq study`` measures that.

    Parameters
    ----------
    plugin : WorkingCorrelation, VarianceEstimator, Resampling, Family or DataSource
        An instance of a subclass of one of these, which `longseq.contracts` exports.
    model : Model, optional
        The model that a data source is asked to load; other plugins ignore it. By default the formula is
        ``y ~ z + x + wave``, and the columns `subject`, `time` and `exposure` play those parts.

    Raises
    ------
    AssertionError
        If the plugin breaks a rule. The message names the first that it broke.

    Notes
    -----
    Every plugin must pickle. The other rules depend on its kind.

    - A correlation, variance or resampling scheme is run on synthetic counts, with and without subject effects,
      and may decline one of the two. It must give the same result from the same seed, and a change in the unit of
      a covariate must only rescale its standard error.
    - A correlation's matrix must be symmetric and positive definite, and must not link two sequences.
    - A variance's matrix must be finite and symmetric, with a positive diagonal and positive degrees of freedom.
    - A resampling scheme must draw each row at most once, and keep the rows of a cluster adjacent.
    - A family's link must be invertible and agree with its derivative, and its variance must be positive.
    - A data source must return a `Dataset` with rows and a description, and the same rows from the same `rng`.

    Examples
    --------
    A variance estimator that keeps its contract passes silently.

    >>> import numpy as np, longseq
    >>> from longseq.contracts import Variance, VarianceEstimator
    >>> class Sandwich(VarianceEstimator):
    ...     def estimate(self, scores):
    ...         bread = np.linalg.inv(scores.total_information)
    ...         return Variance(bread @ scores.score.T @ scores.score @ bread)
    >>> longseq.check_plugin(Sandwich())

    One that ignores the data does not.

    >>> class Constant(VarianceEstimator):
    ...     def estimate(self, scores):
    ...         return Variance(np.eye(len(scores.coefficients)))
    >>> longseq.check_plugin(Constant())
    Traceback (most recent call last):
        ...
    AssertionError: A change in the unit of a covariate must only rescale its standard error.
    """
    contracts = {"correlation": WorkingCorrelation, "variance": VarianceEstimator, "resampling": Resampling}
    # A correlation and a variance have methods of the same names, so isinstance cannot tell these protocols apart.
    groups = [group for group, contract in contracts.items() if contract in type(plugin).__mro__]
    _require(
        bool(groups) or isinstance(plugin, DataSource | Family),
        "It must be an instance of one of the five contracts.",
    )
    try:
        copy = cloudpickle.loads(cloudpickle.dumps(plugin))
    except Exception as error:
        raise AssertionError(f"It must pickle, to reach Dask's workers: {error!r}") from error
    if isinstance(plugin, Family):
        _check_family(copy)
    elif isinstance(plugin, DataSource) and not groups:
        _check_source(plugin, copy, model)
    else:
        _check_method(groups[0], plugin, copy)


def _check_source(source: DataSource, copy: DataSource, model: Model) -> None:
    first = source.load(model, np.random.default_rng(1))
    second = copy.load(model, np.random.default_rng(1))
    _require(
        isinstance(getattr(first, "frame", None), pd.DataFrame),
        "load must return a Dataset with a DataFrame.",
    )
    _require(len(first.frame) > 0 and bool(first.description), "Its Dataset needs rows and a description.")
    _require(first.frame.equals(second.frame), "The same rng must give the same data.")
    _require(
        all(np.isfinite(value) for value in first.truth.values()), "Its true values must be finite numbers."
    )


def _check_family(family: Family) -> None:
    # Five means inside the family's range, within one unit of its lower end if it has one.
    low = family.lower if np.isfinite(family.lower) else min(family.upper, 0) - 1
    means = low + np.linspace(0.1, 0.9, 5) * min(family.upper - low, 1)
    _require(
        np.allclose(family.mean(family.linear(means)), means), "Its link must be invertible over its range."
    )
    slope, variance = family.slope_and_variance(means)
    rise = family.linear(means + DIFFERENCE_STEP) - family.linear(means - DIFFERENCE_STEP)
    _require(
        np.allclose(slope, rise / (2 * DIFFERENCE_STEP), rtol=DERIVATIVE_TOLERANCE),
        "Its link's derivative must be the link's.",
    )
    _require((variance > 0).all(), "Its variance must be positive between `lower` and `upper`.")
    _require(isinstance(family.describe(), str), "describe must return text.")


def _check_method(group: str, plugin: Any, copy: Any) -> None:
    """Check a correlation, variance or resampling scheme. `copy` is the plugin after pickling."""
    source = replace(
        by_name("data", "goup"), subjects=12, length=400, length_sd=0.2, mean_count=2, sigma_b2=0.2
    )
    frame = source.load(MODEL, np.random.default_rng(1)).frame
    frame["wave"] = np.sin(40 * frame["time"])
    panel = build_panel(prepare(frame, MODEL))
    rescaled_panel = build_panel(prepare(frame.assign(wave=frame["wave"] * UNIT_CHANGE), MODEL))
    _require(isinstance(plugin.describe(), str), "describe must return text.")
    has_run = False
    for subject_effects in ("ls", "none"):
        base = Method(
            by_name("correlation", "goup"),
            by_name("variance", "cr2"),
            by_name("resampling", "none"),
            by_name("subject_effects", subject_effects),
        )
        method = replace(base, **{group: plugin})
        try:
            method.check(panel)
        except InputError:
            continue
        has_run = True
        analysis = _run(panel, method)
        _CHECKS[group](analysis)
        original = analysis.inference
        repeated = _run(panel, replace(base, **{group: copy})).inference
        _require(
            np.array_equal(original.slopes, repeated.slopes)
            and np.array_equal(original.variance.matrix, repeated.variance.matrix),
            "The same seed must give the same result. Take all randomness from the rng that you are given.",
        )
        # The last coefficient is that of `wave`.
        rescaled_variance = _run(rescaled_panel, method).inference.variance.matrix[-1, -1]
        _require(
            np.allclose(
                rescaled_variance * UNIT_CHANGE**2,
                original.variance.matrix[-1, -1],
                rtol=UNIT_TOLERANCE,
                atol=0,
            ),
            "A change in the unit of a covariate must only rescale its standard error.",
        )
    _require(has_run, "It declines ordinary data both with and without fixed subject effects.")


def _run(panel: Panel, method: Method) -> Analysis:
    try:
        analysis_or_error = analyse(panel, [method], Seed(1))[0]
    except Exception as error:
        raise AssertionError(f"It accepted the plan, and then raised {error!r}") from error
    if isinstance(analysis_or_error, LongseqError):
        raise AssertionError(f"It accepted the plan, and then failed: {analysis_or_error}")
    return analysis_or_error


def _check_covariance(analysis: Analysis) -> None:
    """Check the inverse of the working covariance W on the first two sequences."""
    fit = analysis.inference.fit
    sequences, rows = fit.sample.clusters.part(0, 2)
    identity = np.eye(rows.stop)
    inverse = fit.covariance.solve(sequences, fit.mean[rows], identity)
    _require(np.array_equal(identity, np.eye(rows.stop)), "solve must not change its arguments.")
    _require(
        _is_symmetric(inverse) and np.linalg.eigvalsh(inverse)[0] > 0,
        "W must be symmetric and positive definite.",
    )
    _require(
        not inverse[: sequences.starts[1], sequences.starts[1] :].any(), "W must not link two sequences."
    )
    _require(
        all(np.isfinite(list(fit.covariance.parameters.values()))), "Its parameters must be finite numbers."
    )


def _check_variance(analysis: Analysis) -> None:
    variance = analysis.inference.variance
    _require(_is_symmetric(variance.matrix), "Its matrix must be finite and symmetric.")
    _require((np.diag(variance.matrix) > 0).all(), "Its variances must be positive.")
    _require(
        all(variance.degrees_of_freedom(row[None]) > 0 for row in np.eye(len(variance.matrix))),
        "Its df must be positive.",
    )


def _check_resampling(analysis: Analysis) -> None:
    subjects = analysis.inference.fit.sample.clusters
    subsample = analysis.method.resampling.draw(subjects, np.random.default_rng(1))
    _require(len(np.unique(subsample.rows)) == len(subsample.rows), "A draw must hold each row at most once.")
    runs = 1 + np.count_nonzero(np.diff(subsample.clusters))
    _require(runs == len(np.unique(subsample.clusters)), "A cluster's rows must be adjacent.")


_CHECKS: dict[str, Callable[[Analysis], None]] = {
    "correlation": _check_covariance,
    "variance": _check_variance,
    "resampling": _check_resampling,
}


def _is_symmetric(matrix: Any) -> bool:
    return bool(
        np.isfinite(matrix).all()
        and np.abs(matrix - matrix.T).max() <= SYMMETRY_TOLERANCE * np.abs(matrix).max()
    )


def _require(holds: bool | np.bool_, rule: str) -> None:
    if not holds:
        raise AssertionError(rule)
