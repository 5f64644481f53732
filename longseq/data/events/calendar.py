"""The periods in which events are counted."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from longseq.base.arrays import Floats
from longseq.base.notes import InputError
from longseq.base.quoting import quote
from longseq.data.columns.dates import placed, resolution
from longseq.data.columns.steps import DAILY, ELAPSED, Step

MONDAY = 4  # days after 1 January 1970
EDGE = 1e-7  # of a period: a time this close below its start is rounding error
_UNITS: dict[str | None, tuple[float, Any]] = {
    "M": (28, pd.DateOffset(months=1)),
    "D": (1, pd.DateOffset(days=1)),
    "h": (1 / 24, pd.Timedelta(hours=1)),
    None: (0, None),
}


@dataclass(frozen=True)
class Calendar:
    """Periods are numbered by whole floats, with NaN for a missing time."""

    step: Step
    for_dates: bool
    zone: Any
    start: float  # of period 0, in the step's unit

    @staticmethod
    def of(period: object, times: pd.Series, listed: pd.Series | None) -> "Calendar":
        """For the log's times, and those of a file of times."""
        for_dates = times.dtype.kind == "M"
        step, start = Step.of(1 if period is None else period, "data.period", for_dates=for_dates), 0.0
        if period is None:
            _check_daily(times if listed is None else listed)
        known = step.scale((times if listed is None else listed).dropna())
        phases = (np.floor(known) if for_dates and step.follows_the_clock else known) % step.size
        if (
            not step.in_months
            and len(np.unique(known)) > (listed is None)
            and np.ptp(phases) < EDGE * step.size
        ):
            start = float(phases[0])  # as for weeks that begin on a Sunday
        elif for_dates and not step.in_months and step.size % 7 == 0:
            start = MONDAY
        # A local midnight, which in India is no whole hour of UTC.
        elif for_dates and not step.follows_the_clock:
            start = float(step.scale(times.dropna()[:1].dt.normalize())[0] % step.size)
        return Calendar(step, for_dates, times.dt.tz if for_dates else None, start)

    def alike(self, times: pd.Series) -> pd.Series:
        """Another file's times, in the log's zone."""
        if (times.dtype.kind == "M") != self.for_dates:
            raise InputError(
                f"{quote(times.name)} holds dates in one file and numbers in another. Write them alike."
            )
        if not self.for_dates or (times.dt.tz is None and self.zone is None):
            return times
        if times.dt.tz is not None and self.zone is not None:
            return pd.Series(times.dt.tz_convert(self.zone))
        if self.zone is None or resolution(times) not in ("M", "D"):
            raise InputError(
                "Only some of the files' times have a zone. Give that of the others in model.time_zone."
            )
        return pd.Series(placed(times, self.zone))

    def period_of(self, times: pd.Series) -> Floats:
        return np.floor((self.step.scale(times) - self.start) / self.step.size + EDGE)

    def starts(self, periods: Floats) -> pd.Series:
        values = periods * self.step.size + self.start
        if not self.for_dates:
            return pd.Series(values)
        ticks = (
            values.astype("datetime64[M]")
            if self.step.in_months
            else np.rint(values * 86_400e3).astype("datetime64[ms]")
        )
        moments = pd.Series(ticks.astype("datetime64[us]"))
        if self.step.follows_the_clock or self.zone is None:
            return pd.Series(placed(moments, self.zone))
        return pd.Series(moments.dt.tz_localize("UTC").dt.tz_convert(self.zone))

    def measure(self, times: pd.Series) -> Floats:
        """On a scale whose differences are lengths of observation."""
        return (DAILY if self.step.follows_the_clock else ELAPSED).scale(times)

    def ends_of_longer(self, times: pd.Series) -> pd.Series | None:
        """If each of the times names something longer than a period, as a date does beside hours: when that ends."""
        length, unit = _UNITS[resolution(times) if self.for_dates else None]
        return pd.Series(times + unit) if not self.step.in_months and self.step.size < length else None

    def ends_of(self, last: pd.Series) -> pd.Series | None:
        """A last day, or last period, is observed to its end. None if the times are moments."""
        whole_days = resolution(last) in ("M", "D") if self.for_dates else (last.dropna() % 1 == 0).all()
        periods = self.period_of(last)
        if (self.step.in_months or self.step.size >= 1 or not whole_days) and (self.starts(periods) == last)[
            last.notna()
        ].all():
            return self.starts(periods + 1)
        if not whole_days:
            return None
        return pd.Series(last + _UNITS["D"][1] if self.for_dates else last + 1)


def _check_daily(times: pd.Series) -> None:
    """Weekly counts would otherwise get six days of zeros each."""
    values, is_date = np.unique(DAILY.scale(times.dropna())), times.dtype.kind == "M"
    if not is_date and (values % 1 > 0).any():
        raise InputError(
            f"{quote(times.name)} is not whole numbers. Give the length to count in, in data.period."
        )
    if len(values) < 8 or (values % 1 > 0).any():
        return
    apart = int(np.gcd.reduce(np.diff(values).astype(np.int64)))
    is_monthly = is_date and (resolution(times) == "M" or times.dropna().dt.is_month_end.all())
    if apart > 1 or is_monthly:
        period = "month" if is_monthly else "week" if apart == 7 and is_date else apart
        raise InputError(
            f"The values of {quote(times.name)} come at longer steps than the period. Set data.period={period}, or "
            "data.period=1 if the times between them were observed too."
        )
