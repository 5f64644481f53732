"""Calendar days written as text. The order of day and month is proved or given, never guessed."""

import re
from datetime import date

import numpy as np
import pandas as pd

from longseq.errors import InputError
from longseq.table.quoting import quote
from longseq.table.text import Text

_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? "
STARTS_WITH_DAY = (
    rf"(?i:(?:{_WEEKDAY})?(?:\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d\d){{1,2}}"
    rf"|\d\d?[-/. ]*{_MONTH}[-/., ]*\d{{2,4}}|{_MONTH}[-. ]+\d\d?(?:st|nd|rd|th)?[-, ]+\d{{2,4}})"
    r"(?:[T ,:_].*)?)"
)
_ORDERS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d", "%Y %m", "%m %Y"),
    *("%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y", "%b %Y"),
)


def parse_days(text: Text, days: list[str], day_format: str | None) -> pd.DatetimeIndex:
    """Read `days`, the part of each value of `text` that comes before its clock time."""
    if day_format is not None:
        return parse_with_format(text, days, day_format)
    codes, distinct = pd.factorize(np.array(days, dtype=object))
    fields = [_fields(day) for day in distinct]
    readings = {order: pd.to_datetime(fields, format=order, errors="coerce") for order in _ORDERS}
    complete = {order: read for order, read in readings.items() if not read.hasnans}
    if not complete:
        unread = min((pd.isna(read.to_numpy())[codes] for read in readings.values()), key=np.count_nonzero)
        raise InputError(
            f"{text.name} should hold {'numbers or dates' if unread.all() else 'dates written in one way'}, "
            f"but has {text.quote_rows(unread)}. Correct that, or describe the dates in model.time_format, "
            "as in %d/%m/%Y."
        )
    first, *others = complete.values()
    if any(not first.equals(other) for other in others):
        separator = re.sub(r"\w", "", distinct[0])[:1]
        settings = " or ".join(f"model.time_format={order.replace(' ', separator)}" for order in complete)
        raise InputError(
            f"The dates in {text.name}, such as {quote(distinct[0])}, do not show which number is the day "
            f"and which the month. Set {settings}."
        )
    _check_century(text, first[codes], next(iter(complete)))
    return first[codes]


def parse_with_format(text: Text, values: list[str], time_format: str) -> pd.DatetimeIndex:
    if re.fullmatch(r"(%[YymdHMS])+", time_format):  # stored as a number, 01022024 has lost its zero
        width = len(time_format) + 2 * time_format.count("%Y")
        values = [value.zfill(width) for value in values]
    try:
        if "%" not in time_format:  # pandas takes "mixed" as leave to guess
            raise ValueError("it has no % fields")
        read = pd.to_datetime(values, format=time_format, errors="coerce", utc="%z" in time_format.lower())
    except (ValueError, re.error) as error:
        raise InputError(f"model.time_format is not valid ({error}). Write it like %d/%m/%Y.") from error
    if read.hasnans:
        raise InputError(
            f"{text.name} has {text.quote_rows(np.asarray(read.isna()))}, which "
            f"model.time_format={time_format} does not describe. Correct the values or the format."
        )
    _check_century(text, read, time_format)
    return read


def _check_century(text: Text, read: pd.DatetimeIndex, time_format: str) -> None:
    """A year of birth written 55 would be read as 2055."""
    if "%y" in time_format and (future := np.asarray(read.year > date.today().year + 1)).any():
        raise InputError(
            f"{text.name} has {text.quote_rows(future)}, whose century is not clear. "
            "Write years with four digits."
        )


def _fields(day: str) -> str:
    """`Wed, January 31st 2024` as `jan 31 2024`."""
    bare = re.sub(rf"^{_WEEKDAY}|(?<=\d)(?:st|nd|rd|th)\b", "", day.lower())
    words = re.findall(r"\d+|[^-/.,\s\d]+", bare)
    return " ".join(word[:3] if re.fullmatch(_MONTH, word) else word for word in words)
