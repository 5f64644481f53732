"""Explicit options are never overridden, and get the checks as warnings."""

import numpy as np
import pytest
from samples import codes, fit, fit_flights, simulate

from longseq import LongseqWarning

EXPLICIT = {"correlation": "goup", "variance": "cr2"}


def test_the_warnings_fire_on_flights(flights):
    with pytest.warns(LongseqWarning) as raised:
        result = fit_flights(flights, **EXPLICIT)
    assert codes(result) == ["methods_disagree", "shared_shocks", "subjects_differ"]
    assert len(raised) == 3
    assert result.independence.loc[["precip", "weekend", "jfk"], "disagrees"].tolist() == [True, True, False]
    assert all(cause in result.warnings[0].message for cause in ("lagged", "slow confounding"))
    assert result.summary["choices"] == {}
    assert result.first_choice is None
    assert result.independence["estimate"].equals(
        fit_flights(flights, correlation="independence").estimates["estimate"]
    )


def test_false_alarms_are_rare():
    frames = [simulate(seed, subjects=20) for seed in range(60)]
    given = [code for frame in frames for code in codes(fit(frame, "y ~ x + wave", **EXPLICIT))]
    assert given.count("methods_disagree") <= 5
    assert given.count("shared_shocks") <= 3


@pytest.mark.parametrize("effects", ["ls", "none"])
def test_shared_shocks_are_found(effects):
    frame = simulate(subjects=30, length=800, shared_variance=0.5, gamma=300)
    assert "shared_shocks" in codes(fit(frame, subject_effects=effects, **EXPLICIT))
    assert "shared_shocks" not in codes(fit(frame, time=None, subject_effects=effects, **EXPLICIT))


def test_shocks_that_reach_no_term_raise_nothing():
    frame = simulate(subjects=30, length=800, shared_variance=0.5, covariate="binary")
    result = fit(frame, "y ~ x")
    assert result.summary["choices"]["variance"]["evidence"]["z_residuals"] > 3
    assert "shared_shocks" not in codes(result)


@pytest.mark.parametrize("correlation", ["goup", "goup_published", "ar1"])
def test_a_lagged_effect_is_found(correlation):
    frame = simulate(subjects=40, length=1500, covariate="binary", lagged_effect=0.6, sigma_e2=0.1)
    assert fit(frame, "y ~ z + x", time=None, correlation=correlation).summary["disagreeing_terms"] == ["x"]


def test_a_difference_too_small_to_matter_raises_nothing():
    """With next to no serial correlation the lag is plain to see, and does GOUP no harm."""
    frame = simulate(
        subjects=40, length=1000, covariate="binary", lagged_effect=0.03, mean_count=20, sigma_c2=0
    )
    assert fit(frame, "y ~ x").summary["choices"]["correlation"]["evidence"]["p_neighbours"] < 0.01
    assert "methods_disagree" not in codes(fit(frame, "y ~ x", **EXPLICIT))


def test_a_model_based_variance_that_the_subjects_contradict_is_reported():
    options = {"correlation": "independence", "variance": "model"}
    assert "intervals_too_narrow" in codes(fit(simulate(subjects=40), **options))
    assert "intervals_too_narrow" not in codes(fit(simulate(subjects=40, sigma_c2=0, sigma_e2=0), **options))


@pytest.mark.parametrize(
    ("subjects", "variance", "warned"), [(6, "robust", True), (6, "cr2", False), (40, "robust", False)]
)
def test_an_uncorrected_sandwich_on_very_few_subjects(subjects, variance, warned):
    assert ("intervals_too_narrow" in codes(fit(simulate(subjects=subjects), variance=variance))) == warned


def test_an_effect_that_rests_on_one_shared_day_is_flagged(flights):
    frame = flights.assign(fair=1.0 * (np.floor(flights["day"]) == 142))
    (note,) = [
        note
        for note in fit_flights(frame, "cancelled ~ precip + fair").warnings
        if note.code == "few_periods"
    ]
    assert "informs 'fair'." in note.message
