"""The check must catch what plugin authors get wrong."""

import numpy as np
import pandas as pd
import pytest

from longseq import check_plugin
from longseq.contracts import (
    Dataset,
    DataSource,
    Resampling,
    Subsample,
    Variance,
    VarianceEstimator,
    WorkingCorrelation,
    WorkingCovariance,
)


def variance_from(function):
    return type("Mine", (VarianceEstimator,), {"estimate": lambda self, scores: Variance(function(scores))})()


def model_based(scores):
    return np.linalg.inv(scores.information.sum(axis=0))


class Backwards(Resampling):
    draws = 2

    def draw(self, subjects, rng):
        return Subsample(np.arange(subjects.starts[-1])[::-1], subjects.owner[::-1])


class Lopsided(WorkingCovariance):
    def solve(self, sequences, mean, columns):
        solved = mean[:, None] * columns
        return solved + 1e-3 * np.roll(solved, 1, axis=0)


class LopsidedCorrelation(WorkingCorrelation):
    def estimate(self, fit, preliminary):
        return Lopsided()


class Unseeded(DataSource):
    def load(self, model, rng):
        return Dataset(pd.DataFrame({"y": np.random.default_rng().random(3)}), "noise")


@pytest.mark.parametrize(
    ("plugin", "rule"),
    [
        (object(), "one of the five contracts"),
        (variance_from(lambda scores: np.eye(1)), "shape"),
        (variance_from(lambda scores: -model_based(scores)), "positive"),
        (variance_from(lambda scores: np.triu(model_based(scores))), "symmetric"),
        (variance_from(lambda scores: np.eye(len(scores.coefficients))), "unit of a covariate"),
        (
            variance_from(lambda scores: model_based(scores) * np.random.default_rng().uniform(1, 2)),
            "same seed",
        ),
        (variance_from(lambda scores: 1 / 0), "ZeroDivisionError"),
        (Backwards(), "increasing order"),
        (LopsidedCorrelation(), "symmetric"),
        (Unseeded(), "same rng"),
    ],
)
def test_a_broken_rule_is_named(plugin, rule):
    with pytest.raises(AssertionError, match=rule):
        check_plugin(plugin)
