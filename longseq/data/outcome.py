"""Checks that an outcome, and its exposure, trials and weights, suit the family."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from longseq.base.arrays import Flags
from longseq.base.census import ALL_ROWS, Census
from longseq.base.codes import Code
from longseq.base.notes import InputError, Note
from longseq.base.ordered import Tally
from longseq.base.quoting import quote, quote_rows
from longseq.data.model import Model

# A count made from a rate that was stored with six digits is off by this share. The tolerance has a floor, for a
# count of 0, and a cap, so that a large count with a true fraction is not rounded.
RELATIVE_ROUNDING = 1e-5
LEAST_TOLERANCE, MOST_TOLERANCE = 1e-9, 0.01
_EXPECTED_REPEATS = 10  # If so many rows should have two successes or more, it is no chance that none has.
_CODES = "Correct them or, if they are codes for missing values, list them in data.missing."


def with_denominators(
    model: Model, outcome: pd.Series, data: Mapping[str, pd.Series], census: Census = ALL_ROWS
) -> tuple[Model, list[Note]]:
    """Return the model with the exposure and trials that its family can use, and a note if one became the other."""
    family, exposure = model.family, model.exposure
    takes_trials = family.is_bounded
    if model.trials is not None and not takes_trials:
        raise InputError(
            "model.trials is for family=binomial. Choose that, or name the column in model.exposure."
        )
    if exposure is None or (family.has_log_link and not takes_trials):
        return model, []
    if exposure == model.trials or census.all("exposure is 1", (data[exposure].dropna() == 1).all()):
        return replace(model, exposure=None), []
    if takes_trials and model.trials is None and census.any("successes", outcome.max() > family.upper):
        message = f"{quote(outcome.name)} was taken as successes out of its exposure, {quote(exposure)}."
        return replace(model, exposure=None, trials=exposure), [Note(Code.EXPOSURE_AS_TRIALS, message)]
    if family.has_log_link:
        return model, []
    alternative = (
        "model.trials if it counts trials" if takes_trials else "model.weights if it gives the precision"
    )
    raise InputError(
        f"An exposure needs a log link, and this family's is {family.link_name}. Set model.exposure=null, and put "
        f"{quote(exposure)} in the formula, or in {alternative}."
    )


def check_condition_has_one_trial(outcome: pd.Series, trials: pd.Series) -> None:
    """Refuse a condition as the successes of several trials, which would make `any success` into `just one`."""
    if (several := ((trials > 1) & outcome.notna()).to_numpy()).any():
        raise InputError(
            f"{outcome.name} is true or false, which is one trial, but {quote(trials.name)} is "
            f"{quote_rows(trials, several)}. Set model.trials=null, or put the number of successes left of ~."
        )


def notes_on_trials(outcome: pd.Series, trials: pd.Series, census: Census) -> list[Note]:
    """Return a note if an outcome is only 0 or 1, although at its rate many rows would have more successes."""
    finding = None if outcome.max() > 1 else (float(outcome.sum()), Tally.of([trials.to_numpy()]))
    return census.notes(
        "trials", finding, partial(_notes_on_successes, quote(outcome.name), quote(trials.name))
    )


def _notes_on_successes(outcome: str, trials: str, parts: Sequence[tuple[float, Tally] | None]) -> list[Note]:
    """Each part gives its successes and its rows' trials, or None if some row has several successes."""
    known = [part for part in parts if part is not None]
    if len(known) < len(parts) or not (successes := sum(successes for successes, _ in known)):
        return []
    tally = Tally.merged([tally for _, tally in known])
    sizes, rate = tally.values, successes / (tally.counts @ tally.values)
    at_most_one = (1 - rate) ** (sizes - 1) * (1 + (sizes - 1) * rate)
    if tally.counts @ (1 - at_most_one) < _EXPECTED_REPEATS:
        return []
    message = (
        f"{outcome} is only 0 or 1, and was taken as the successes out of {trials}. If it says whether there was any "
        "success, set model.trials=null."
    )
    return [Note(Code.BINARY_WITH_TRIALS, message)]


def checked_outcome(
    outcome: pd.Series, model: Model, trials: pd.Series | None
) -> tuple[pd.Series, list[Note]]:
    """Return the outcome, rounded if the family's is whole, or raise if a value is outside the family's range."""
    family, values, notes = model.family, outcome.to_numpy(), list[Note]()
    name, takes_trials = quote(outcome.name), family.is_bounded
    if family.is_counts:
        return whole_counts(outcome)
    if family.is_whole:
        outcome, notes = _rounded(outcome)
        values = outcome.to_numpy()
    upper = family.upper if trials is None else family.upper * trials.to_numpy()
    is_too_low = values < family.lower if family.reaches_lower else values <= family.lower
    is_too_high = values > upper
    wrong = is_too_low | is_too_high
    if family.is_whole:
        wrong |= np.floor(values) < values
    if not wrong.any():
        return outcome, notes
    if takes_trials and trials is None:
        rule = "0 or 1"
        remedy = (
            f"For successes out of a number, set model.trials; for any at all, write I({outcome.name} > 0)."
            if (values > 1).any() or (values < 0).any()
            else "For a share, put its successes left of ~, and name their number of trials in model.trials."
        )
    elif trials is not None:
        rule = f"a whole number from 0 to {quote(trials.name)}"
        remedy = "Check both columns." if is_too_high.any() else "Give the successes, and not their share."
    else:
        rule = f"{'at least' if family.reaches_lower else 'above'} {family.lower:g}"
        remedy = f"{_CODES} family=gaussian takes any number, and family=quasipoisson takes zeros."
    raise InputError(
        f"For this family {name} must be {rule}, but it has {quote_rows(outcome, wrong)}. {remedy}"
    )


def whole_counts(count: pd.Series) -> tuple[pd.Series, list[Note]]:
    """Return counts without their rounding error, or raise if one is negative or fractional."""
    count, notes = _rounded(count)
    values = count.to_numpy()
    if (wrong := (values < 0) | (np.floor(values) < values)).any():
        remedy = (
            f"{_CODES} For a measurement, set family=gaussian."
            if (values < 0).any()
            else "For a rate, put the count left of ~ and name its denominator in model.exposure. For any other "
            "amount, set family=quasipoisson."
        )
        raise InputError(
            f"The counts in {quote(count.name)} must be whole numbers, not negative or fractional, but "
            f"there is {quote_rows(count, wrong)}. {remedy}"
        )
    return count, notes


def _rounded(count: pd.Series) -> tuple[pd.Series, list[Note]]:
    """Round the counts that are nearly whole, as a rate times its exposure is."""
    values = count.to_numpy()
    whole = np.rint(values)
    if not ((whole < values) | (whole > values)).any():
        return count, []
    with np.errstate(invalid="ignore"):
        tolerance = np.clip(RELATIVE_ROUNDING * whole, LEAST_TOLERANCE, MOST_TOLERANCE)
        is_near = np.abs(values - whole) <= tolerance
    message = f"The counts in {quote(count.name)} are whole but for rounding error, and were rounded."
    rounded = count.mask(is_near, whole + 0)  # Adding 0 turns -0.0 into 0.0.
    return rounded, [Note(Code.COUNTS_ROUNDED, message)]


def check_exposure(exposure: pd.Series) -> None:
    if (negative := exposure.to_numpy() < 0).any():
        raise InputError(
            f"The exposure {quote(exposure.name)} must be positive, but has "
            f"{quote_rows(exposure, negative)}. Give the exposure itself, not its logarithm, and list any "
            "codes for missing values in data.missing."
        )


def empty_rows(model: Model, outcome: pd.Series, data: Mapping[str, pd.Series]) -> dict[str, Flags]:
    """Return the rows that hold no information, by reason. Impossible exposures, trials and weights are errors."""
    reasons = {}
    if model.weights is not None:
        weights = data[model.weights]
        if (negative := weights.to_numpy() < 0).any():
            raise InputError(
                f"The weights in {quote(weights.name)} cannot be negative: {quote_rows(weights, negative)}. {_CODES}"
            )
        reasons["zero weight"] = weights.to_numpy() == 0
    if model.trials is not None:
        trials = data[model.trials]
        if (wrong := ((trials < 0) | (np.floor(trials) < trials)).to_numpy()).any():
            raise InputError(
                f"The trials in {quote(trials.name)} must be 0, 1, 2 and so on: {quote_rows(trials, wrong)}. "
                f"{_CODES}"
            )
        reasons["zero trials"] = trials.to_numpy() == 0
    if model.exposure is not None:
        check_exposure(data[model.exposure])
        reasons["zero exposure"] = unexposed = data[model.exposure].to_numpy() == 0
        impossible = unexposed & (outcome.to_numpy() > 0)
        if "zero weight" in reasons:
            impossible &= ~reasons["zero weight"]
        if impossible.any():
            raise InputError(
                f"The exposure {quote(model.exposure)} is 0 in rows with events: {quote(outcome.name)} is "
                f"{quote_rows(outcome, impossible)}. Give those rows a positive exposure, or remove them."
            )
    return reasons
