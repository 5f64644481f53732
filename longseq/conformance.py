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
from longseq.core.panel.panel import Panel, build_panel
from longseq.data.model_data import prepare
from longseq.workflow.config.components import by_name

MODEL = Model("y ~ z + x + wave", "subject", "time", "exposure")
STRETCH = 1000.0


def check_plugin(plugin: object, model: Model = MODEL) -> None:
    """Raise AssertionError, naming the broken rule, unless the plugin keeps its contract.

    `model` matters only to a data source: it is what that is asked to load.
    """
    contracts = {"correlation": WorkingCorrelation, "variance": VarianceEstimator, "resampling": Resampling}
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
    first, second = (own.load(model, np.random.default_rng(1)) for own in (source, copy))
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
    low = family.lower if np.isfinite(family.lower) else min(family.upper, 0) - 1
    means = low + np.linspace(0.1, 0.9, 5) * min(family.upper - low, 1)
    _require(
        np.allclose(family.mean(family.linear(means)), means), "Its link must be invertible over its range."
    )
    slope, variance = family.slope_and_variance(means)
    by_difference = (family.linear(means + 1e-6) - family.linear(means - 1e-6)) / 2e-6
    _require(np.allclose(slope, by_difference, rtol=1e-5), "Its link's derivative must be the link's.")
    _require((variance > 0).all(), "Its variance must be positive between `lower` and `upper`.")
    _require(isinstance(family.describe(), str), "describe must return text.")


def _check_method(group: str, plugin: Any, copy: Any) -> None:
    source = replace(
        by_name("data", "goup"), subjects=12, length=400, length_sd=0.2, mean_count=2, sigma_b2=0.2
    )
    frame = source.load(MODEL, np.random.default_rng(1)).frame
    frame["wave"] = np.sin(40 * frame["time"])
    panel, stretched = (
        build_panel(prepare(own, MODEL)) for own in (frame, frame.assign(wave=frame["wave"] * STRETCH))
    )
    _require(isinstance(plugin.describe(), str), "describe must return text.")
    served = 0
    for effects in ("ls", "none"):
        base = Method(
            by_name("correlation", "goup"),
            by_name("variance", "cr2"),
            by_name("resampling", "none"),
            by_name("subject_effects", effects),
        )
        method = replace(base, **{group: plugin})
        try:
            method.check(panel)
        except InputError:
            continue
        served += 1
        analysis = _run(panel, method)
        _CHECKS[group](analysis)
        own, again = analysis.inference, _run(panel, replace(base, **{group: copy})).inference
        same = np.array_equal(own.slopes, again.slopes) and np.array_equal(
            own.variance.matrix, again.variance.matrix
        )
        _require(
            same,
            "The same seed must give the same result. Take all randomness from the rng that you are given.",
        )
        rescaled = _run(stretched, method).inference
        _require(
            np.allclose(
                rescaled.variance.matrix[-1, -1] * STRETCH**2, own.variance.matrix[-1, -1], rtol=1e-3, atol=0
            ),
            "A change in the unit of a covariate must only rescale its standard error.",
        )
    _require(served > 0, "It declines ordinary data both with and without fixed subject effects.")


def _run(panel: Panel, method: Method) -> Analysis:
    try:
        outcome = analyse(panel, [method], Seed(1))[0]
    except Exception as error:
        raise AssertionError(f"It accepted the plan, and then raised {error!r}") from error
    if isinstance(outcome, LongseqError):
        raise AssertionError(f"It accepted the plan, and then failed: {outcome}")
    return outcome


def _check_covariance(analysis: Analysis) -> None:
    fit = analysis.inference.fit
    sequences, rows = fit.sample.clusters.part(0, 2)
    identity = np.eye(rows.stop)
    inverse = fit.covariance.solve(sequences, fit.mean[rows], identity)
    _require(np.array_equal(identity, np.eye(rows.stop)), "solve must not change its arguments.")
    _require(
        _symmetric(inverse) and np.linalg.eigvalsh(inverse)[0] > 0,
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
    _require(_symmetric(variance.matrix), "Its matrix must be finite and symmetric.")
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


def _symmetric(matrix: Any) -> bool:
    return bool(np.isfinite(matrix).all() and np.abs(matrix - matrix.T).max() <= 1e-8 * np.abs(matrix).max())


def _require(holds: bool | np.bool_, rule: str) -> None:
    if not holds:
        raise AssertionError(rule)
