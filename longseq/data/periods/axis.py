"""One scale of whole numbers for the times of all the files, on which they compare exactly."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from longseq.base.arrays import Floats
from longseq.base.census import ALL_ROWS, Census
from longseq.base.notes import InputError
from longseq.base.quoting import quote, quote_rows
from longseq.data.columns.dates import are_whole_days, local_clock, localise
from longseq.data.columns.numbers import as_decimals
from longseq.data.columns.steps import Step

SECOND = 1e6  # A date's tick is a microsecond.
MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86_400 * SECOND
# Numbers that agree to so many digits of a period are the same time, so that 0.1 + 0.2 is 0.3.
_DIGITS_OF_PERIOD = 7
_MOST_DIGITS = 14  # A float holds two more, which arithmetic on large times may have spoilt.
_DIGITS_OF_MOMENT = 12  # Without periods, times are matched to so many digits, but to at least 4 decimals.
_LEAST_DECIMALS = 4
_FEWEST_MIDNIGHTS = 3  # Fewer times may all be at midnight by chance.


@contextmanager
def _refusing_far_dates() -> Iterator[None]:
    """Turn pandas' failure on a date outside the years 1 to 9999, which has no time zone rules, into an InputError."""
    try:
        yield
    except (NotImplementedError, OverflowError, pd.errors.OutOfBoundsDatetime) as error:
        raise InputError(
            "A period reaches outside the years 1 to 9999. Replace any date such as 9999-12-31 that stands for "
            "an unknown one, or choose a shorter data.period."
        ) from error


@dataclass(frozen=True)
class Axis:
    """Times as ticks: whole numbers, held as floats so that a missing time can be NaN.

    For dates a tick is a microsecond of elapsed time. For numbers it is a small part of their unit.
    """

    for_dates: bool
    zone: Any
    ticks_per_unit: float  # The unit of dates is the day.

    @staticmethod
    def of(times: pd.Series, step: Step | None, census: Census = ALL_ROWS) -> "Axis":
        """Return the axis for the main file's times, on which a period of `step` is a whole number of ticks."""
        if times.dtype.kind == "M":
            return Axis(True, times.dt.tz, DAY)
        magnitudes = times.abs().to_numpy()
        largest = float(magnitudes[np.isfinite(magnitudes)].max(initial=1e-100))
        digits_before_point = census.settle("digits", math.ceil(math.log10(largest)), max)
        if step is None:
            decimals = max(_DIGITS_OF_MOMENT - digits_before_point, _LEAST_DECIMALS)
            return Axis(False, None, 10.0**decimals)
        if (is_too_large := magnitudes / 10.0**_MOST_DIGITS > step.size).any():
            raise InputError(
                f"{quote(times.name)} has {quote_rows(times, is_too_large)}, which is too large to count by "
                f"{step.words}. Correct it, or choose a longer data.period."
            )
        decimals = min(
            _DIGITS_OF_PERIOD - math.floor(math.log10(step.size)), _MOST_DIGITS - digits_before_point
        )
        ticks_per_unit = 10.0**decimals
        ticks_in_step = max(round(step.size * ticks_per_unit), 1)
        if not math.isclose(ticks_in_step, step.size * ticks_per_unit, rel_tol=1e-14):
            ticks_per_unit = ticks_in_step / step.size  # A step such as 1 / 3 is no decimal.
        return Axis(False, None, ticks_per_unit)

    @_refusing_far_dates()
    def ticks(self, times: pd.Series, census: Census = ALL_ROWS) -> Floats:
        """Return any file's times as ticks, or raise if they cannot be compared with the main file's."""
        if (times.dtype.kind == "M") != self.for_dates:
            raise InputError(
                f"{quote(times.name)} holds dates in one file and numbers in another. Write them alike or, if "
                "the numbers are a spreadsheet's dates, set model.time_format=excel."
            )
        if not self.for_dates:
            with np.errstate(over="ignore"):
                return np.rint(as_decimals(times.to_numpy(np.float64), census) * self.ticks_per_unit)
        # Whole days are matched by their names, whatever zone each file gives them.
        if census.all("whole days", are_whole_days(times)):
            return self.at_clock(_microseconds(local_clock(times)))
        if are_days_in_utc(times, census):
            return self.at_clock(_microseconds(times.dt.tz_convert(None)))
        if (times.dt.tz is None) != (self.zone is None):
            raise InputError(
                f"{quote(times.name)} has a time zone in only some of the files. Give that of the others in "
                "model.time_zone."
            )
        return _microseconds(times if self.zone is None else times.dt.tz_convert(None))

    @_refusing_far_dates()
    def times(self, ticks: Floats) -> pd.Series:
        """Return ticks as numbers, or as dates in the main file's zone."""
        if not self.for_dates:
            return pd.Series(ticks / self.ticks_per_unit)
        moments = pd.Series(ticks.astype("datetime64[us]"))
        if self.zone is None:
            return moments
        return pd.Series(moments.dt.tz_localize("UTC").dt.tz_convert(self.zone))

    @_refusing_far_dates()
    def clock(self, ticks: Floats) -> Floats:
        """Return what the local clock shows at these ticks, as ticks on which every day has 24 hours."""
        if self.zone is None:
            return ticks
        shown = _microseconds(self.times(ticks).dt.tz_localize(None))
        # Where the clocks skip midnight a day begins at 01:00, which stands for that midnight.
        suspects = np.flatnonzero(shown % DAY == HOUR)
        midnights = shown[suspects] - HOUR
        shown[suspects] = np.where(self.at_clock(midnights) == ticks[suspects], midnights, shown[suspects])
        return shown

    @_refusing_far_dates()
    def at_clock(self, shown: Floats) -> Floats:
        """Return the first tick at which the local clock shows these times, or has passed them."""
        if self.zone is None:
            return shown
        return _microseconds(
            localise(pd.Series(shown.astype("datetime64[us]")), self.zone).dt.tz_convert(None)
        )

    def length_of(self, step: Step) -> float:
        """Return a step's length in ticks. That of a month is its mean."""
        return max(float(np.rint(step.nominal_size * self.ticks_per_unit)), 1.0)


def are_days_in_utc(times: pd.Series, census: Census = ALL_ROWS) -> bool:
    """Whether dates are stamped at midnight UTC, as databases export days, though their zone is another."""
    has_zone = times.dtype.kind == "M" and times.dt.tz is not None
    if not has_zone or not census.settle(
        "enough", int(times.count()), lambda rows: sum(rows) >= _FEWEST_MIDNIGHTS
    ):
        return False
    return not census.all("whole days", are_whole_days(times)) and census.all(
        "UTC days", are_whole_days(times.dt.tz_convert(None))
    )


def _microseconds(dates: pd.Series) -> Floats:
    moments = dates.to_numpy().astype("datetime64[us]")
    return np.where(np.isnat(moments), np.nan, moments.view(np.int64))
