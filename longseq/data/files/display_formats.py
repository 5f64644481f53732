"""Stata, SPSS and SAS store a date or a duration as a plain number. Only its display format's class gives the unit."""

import re

import numpy as np
import pandas as pd

from longseq.data.columns.durations import from_seconds

_1960, _1582 = np.datetime64("1960-01-01", "us"), np.datetime64("1582-10-14", "us")
_DAY = 86_400
_LONGEST_DURATION = 10 * 365 * _DAY  # past this, what is shown as a time of day is a date-time

_SPSS_DATE = r"[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS"
_SPSS_TIME = r"[DM]?TIME"
_SAS_TIME = r"TIME(?:AMPM)?|HHMM|HOUR|MMSS|TOD|(?:[BE]|IS)8601(?:T[MXZ]|LZ)|NLTIM(?:E|AP)|JTIME\w+"
_SAS_DATE_TIME = (
    r"DATETIME|DATEAMPM|MDYAMPM|DT(?:DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|(?:[BE]|IS)8601(?:D[NTXZ]|LX)|NLDATM\w*"
    r"|\w{3}DFDT|J(?:DATE|NENGO)Y?TW?"
)
_SAS_DATE = (
    r"DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON|WEEKDAT[EX]|WEEKDAY|WORDDAT[EX]"
    r"|(?:YY)?WEEK[UVW]|(?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?|YYQZ)[BCDNPS]?|(?:[BE]|IS)8601DA|NLDATE\w*"
    r"|\w{3}DF(?:D[DEN]|DWN|M[NY]|W[DK]X)|J?NENGO|MINGUO|HDATE|HEBDATE|JDATE\w+"
)
_MONTHS_IN = {"m": 1, "q": 3, "h": 6}
# The months that began with a leap second just past.
_LEAP_SECONDS = np.sort(
    np.array(
        [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)]
        + [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)],
        dtype="datetime64[us]",
    )
)


def as_displayed(numbers: pd.Series, display: str, kind: str) -> pd.Series | None:
    """Dates or durations; None if the format is of neither class. `kind` is pyreadstat's name for the file's."""
    if kind == "dta":
        return _from_stata(numbers, display)
    name = display.upper().rstrip("0123456789.")
    epoch = _1582 if kind == "sav" else _1960
    if re.fullmatch(_SPSS_TIME if kind == "sav" else _SAS_TIME, name):
        return _time(numbers, epoch)
    if re.fullmatch(_SPSS_DATE if kind == "sav" else _SAS_DATE_TIME, name):
        return epoch + from_seconds(numbers)
    if kind != "sav" and re.fullmatch(_SAS_DATE, name):
        return epoch + from_seconds(numbers * _DAY)
    return None


def _time(seconds: pd.Series, epoch: np.datetime64) -> pd.Series:
    return (
        epoch + from_seconds(seconds) if seconds.abs().median() > _LONGEST_DURATION else from_seconds(seconds)
    )


def _from_stata(numbers: pd.Series, display: str) -> pd.Series | None:
    """A year (%ty) is left as a number, which it is."""
    match = re.fullmatch(r"%-?(?:t([cCdwmqh])|(d))(.*)", display)
    if match is None:
        return None
    unit, details = match[1] or match[2], match[3]
    if unit == "d":
        return _1960 + from_seconds(numbers * _DAY)
    if unit in "cC":
        if details and not re.sub(r"(?i)hh|mm|ss|[ap]\.?m\.?|\.s+|\W|_", "", details):
            return _time(numbers / 1000, _1960)
        moments = _1960 + from_seconds(numbers / 1000)
        passed = _LEAP_SECONDS + np.arange(1, len(_LEAP_SECONDS) + 1) * np.timedelta64(1, "s")
        leaps = passed.searchsorted(moments.to_numpy(), "right") if unit == "C" else 0
        return pd.Series(moments - leaps * np.timedelta64(1, "s"))
    periods = np.floor(numbers.fillna(0).to_numpy(np.float64)).astype(np.int64)
    if unit == "w":  # every year has 52, counted from 1 January
        starts = (np.datetime64("1960", "Y") + periods // 52).astype("datetime64[D]") + periods % 52 * 7
    else:
        starts = np.datetime64("1960-01", "M") + periods * _MONTHS_IN[unit]
    return pd.Series(starts.astype("datetime64[us]"), index=numbers.index, name=numbers.name).mask(
        numbers.isna()
    )
