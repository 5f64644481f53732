"""Which rows share an intercept under model.time_effects."""

import numpy as np
import pandas as pd

from longseq.base.arrays import Integers
from longseq.data.columns.steps import Step
from longseq.data.periods.axis import Axis
from longseq.data.periods.calendar import Calendar
from longseq.data.periods.stamps import Stamps


def time_codes(times: pd.Series, setting: bool | str | float) -> Integers:
    """Return 0, 1, ... in time order: a code for each distinct time if `setting` is True, and else for each period."""
    step = None
    if setting is not True:
        step = Step.of(setting, "model.time_effects", for_dates=times.dtype.kind == "M")
    position, distinct = pd.factorize(times)
    distinct_times = pd.Series(distinct, name=times.name)
    axis = Axis.of(distinct_times, step)
    ticks = axis.ticks(distinct_times)
    if step is not None:
        anyone = np.zeros(len(ticks), np.int64)
        ticks = Calendar.usual(step, Stamps(axis, anyone, ticks)).number(anyone, ticks)
    return np.unique(ticks, return_inverse=True)[1].astype(np.int64)[position]
