"""Numbers written as text."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from longseq.base.arrays import Flags, Floats, Integers
from longseq.base.census import ALL_ROWS, Census
from longseq.base.notes import InputError
from longseq.base.spreadsheet import STRINGS
from longseq.data.columns.text import MISSING, Spelling, Text, as_text, to_text

_MINUS = "\N{MINUS SIGN}"
_SPACERS = " '\xa0\u2009\u202f\N{RIGHT SINGLE QUOTATION MARK}"
_OTHER_MARK = {".": ",", ",": "."}
# The pattern of a number, for each decimal mark. The other mark, or a spacer, may group its thousands.
_NUMBER = {
    mark: rf"[-+{_MINUS}]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_SPACERS}]\d{{3}})+)(?:[{mark}]\d*)?"
    rf"|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    for mark, other in _OTHER_MARK.items()
}
ANY_NUMBER = "|".join(_NUMBER.values())
ZERO_PADDED = r"0\d+"
# Among numbers these can only be missing. Stata and SAS write their special missing values .a to .z.
NO_NUMBER = r"(?i:na|n/a|n\.a\.|nan|null|\.[a-z_])"
_TRUE, _FALSE = "(?i:true|t|yes|y)", "(?i:false|f|no|n)"
_SINGLE_DIGITS = 6  # Single precision keeps this many significant digits always, and often one more.
_MOST_PLACES = 21  # One more gives 10**22, the largest power of ten that a double holds exactly.
_SINGLE_BITS, _DOUBLE_BITS = 24, 53
_MOST_BINARY_PLACES = 20  # No clock or instrument is taken to count in smaller parts than 2**-20.
# Decimals that end in so many zero bits, all told, are too unlikely. No single one has that many, so six digits
# always come back. Seven are not sure to survive single precision anyway, and less evidence outweighs them.
_ZERO_BITS_AGAINST_SIX_DIGITS, _ZERO_BITS_AGAINST_SEVEN = 24, 8
# Half of all k / 256 need eight binary places, so this quantile is eight despite stray values.
_USUAL_PLACES = 0.75
_EVIDENCE = 4096  # A partition shows so many of its fractions, which is far more than the rules need.


def is_logical(text: Text) -> bool:
    """Whether the values are TRUE and FALSE or yes and no. A lone F or N could be any category."""
    true, false = text.matches(_TRUE), text.matches(_FALSE)
    if not (true | false | text.matches("[01]")).all():
        return False
    # T and F belong with TRUE and FALSE, and Y and N with yes and no: F, N and T are three categories.
    if text.matches("(?i:[tfyn])").any() and all(
        text.matches(initials).any() for initials in ("(?i:[tf].*)", "(?i:[yn].*)")
    ):
        return False
    return bool(text.matches("(?i:true|false|yes|no)").any() or (true.any() and false.any()))


def truth(word: str) -> int | None:
    """Returns 1 for a word such as yes or TRUE, 0 for one such as no, and None for any other."""
    if re.fullmatch(_TRUE, word):
        return 1
    return 0 if re.fullmatch(_FALSE, word) else None


def as_codes(column: pd.Series, codes: Mapping[str, Any], *, is_logical: bool) -> pd.Series:
    """Returns the column with each label replaced by its code. Other values stay as they are."""
    if column.dtype.kind in "iufb":
        return column

    def code_of(value: Any) -> Any:
        label = as_text(value).strip()
        return codes.get(label, value if not is_logical or truth(label) is None else truth(label))

    return column.astype(object).map(code_of, na_action="ignore")


def as_decimals(values: Floats, census: Census = ALL_ROWS) -> Floats:
    """Returns the values with each single-precision number replaced by the short decimal that it stands for.

    For example, float32 and Stata's float store 0.08 as 0.079999998. Binary fractions such as k / 256 are exact as
    they are stored, and stay. One value may pass for either, so the whole column decides: pass all of it, or a census.
    """
    with np.errstate(all="ignore"):
        is_fraction, is_single = np.floor(values) < values, values.astype(np.float32) == values
        may_move = (is_fraction & is_single).any()
        codes, stored = pd.factorize(values[is_fraction]) if may_move else (None, values[is_fraction][:1])
        binary = census.settle("decimals", stored if census.sees_all else _evidence_among(stored), _Binary.of)
        if codes is None or binary is None:
            return values
        decimals, digits = _short_decimals(stored)
        is_moved = (digits > 0) & (decimals != stored) & ~binary.flags(stored, digits)
    values = values.copy()
    values[is_fraction] = np.where(is_moved, decimals, stored)[codes]
    return values


def _evidence_among(stored: Floats) -> Floats:
    """Returns enough of a partition's distinct fractions to decide by: neighbours, and the one with most bits."""
    if len(stored) <= _EVIDENCE:
        return stored
    ordered = np.sort(stored)
    middle = (len(ordered) - _EVIDENCE) // 2
    return np.append(ordered[middle : middle + _EVIDENCE], stored[_bits_and_places(stored)[0].argmax()])


def _short_decimals(stored: Floats) -> tuple[Floats, Integers]:
    """Returns the decimal that single precision stores as each value, and whether that takes six digits or seven.

    Where there is none, they are NaN and 0.
    """
    decimals, digits = np.full(len(stored), np.nan), np.zeros(len(stored), np.int64)
    places = np.clip(_SINGLE_DIGITS - 1 - np.floor(np.log10(np.abs(stored))), 0, _MOST_PLACES)
    for extra in (1, 0):  # The shorter comes last, and so wins.
        scale = 10 ** (places + extra)
        rounded = np.rint(stored * scale) / scale
        fits = rounded.astype(np.float32) == stored
        decimals[fits], digits[fits] = rounded[fits], _SINGLE_DIGITS + extra
    return decimals, digits


def _bits_and_places(stored: Floats) -> tuple[Integers, Integers]:
    """Returns how many significant bits each value has, and how many binary places."""
    mantissa, exponent = np.frexp(np.abs(stored))
    whole = np.ldexp(mantissa, _DOUBLE_BITS).astype(np.int64)
    bits = _DOUBLE_BITS - np.bitwise_count((whole & -whole) - 1).astype(np.int64)
    return bits, bits - exponent


class _Binary(NamedTuple):
    """The rule for which of a column's fractions are exact in binary, and stand for no decimal."""

    most_places: float  # Those with up to so many binary places are.
    has_doubles: (
        bool  # The column was not stored in single precision, so each value takes its shorter reading.
    )

    @staticmethod
    @np.errstate(all="ignore")
    def of(parts: Sequence[Floats]) -> "_Binary | None":
        """From the distinct fractions. It is None if none of them could stand for a decimal."""
        stored = parts[0] if len(parts) == 1 else np.unique(np.concatenate(parts))
        decimals, digits = _short_decimals(stored)
        if not ((digits > 0) & (decimals != stored)).any():
            return None
        return _binary_rule(stored, digits, is_plain=decimals == stored)

    def flags(self, stored: Floats, digits: Integers) -> Flags:
        bits, places = _bits_and_places(stored)
        return np.asarray(
            bits < (digits - 1) * np.log2(10) if self.has_doubles else places <= self.most_places
        )


def _binary_rule(stored: Floats, digits: Integers, is_plain: Flags) -> _Binary:
    """A decimal fills all the bits that it is given, while k / 256 leaves the last ones 0.

    Values such as 0.5, which `is_plain` marks, are exact both ways and prove nothing.
    """
    bits, places = _bits_and_places(stored)
    finest, has_doubles = places[~is_plain].max(), (bits > _SINGLE_BITS).any()

    zero_bits = _SINGLE_BITS - (bits - places) - finest
    is_evidence = ~is_plain & (zero_bits > 0)
    # 2020.1 and 2021.1 end in the same bits, so each fractional part counts once.
    _, first = np.unique(np.abs(stored[is_evidence]) % 1, return_index=True)
    has_six_digits = (digits[~is_plain] == _SINGLE_DIGITS).all()
    enough = _ZERO_BITS_AGAINST_SIX_DIGITS if has_six_digits else _ZERO_BITS_AGAINST_SEVEN
    is_binary_column = zero_bits[is_evidence][first].sum() >= enough
    if not is_binary_column and finest <= _MOST_BINARY_PLACES and (digits == 0).any():
        # Large values leave no bits over. They show themselves by needing more, or by taking every step in turn.
        is_binary_column = has_doubles or np.median(np.diff(np.sort(stored))) == 2.0**-finest
    if is_binary_column:  # A code such as -999.9 among them is still a decimal.
        return _Binary(
            float(np.quantile(places[~is_plain], _USUAL_PLACES, method="higher")), has_doubles=False
        )
    return _Binary(-np.inf, bool(has_doubles))


def to_numbers(text: Text, spelling: Spelling, advice: str = "") -> Floats:
    """Returns the number in each row, rounded exactly as Python's `float` would, or NaN where it is missing."""
    text = text.without(text.matches(NO_NUMBER))
    if is_logical(text):
        return text.by_row(text.matches(f"{_TRUE}|1").astype(np.float64), np.nan)
    fits = {mark: text.matches(pattern) | text.was_number for mark, pattern in _NUMBER.items()}
    if (is_unreadable := ~(fits["."] | fits[","])).any():
        if is_unreadable.all() and len(text.values) == 2:
            advice += f" For an outcome of two kinds, write I(column == {text.values[0].as_py()!r})."
        raise InputError(
            f"{text.name} should hold numbers, but has {text.quote_rows(is_unreadable)}. Correct that, or list "
            f"codes for missing values in data.missing.{advice}"
        )
    mark = _decimal_mark(text, fits, spelling)
    digits = pc.replace_substring_regex(text.values, f"[{_OTHER_MARK[mark]}{_SPACERS}]|^[+]", "")
    digits = pc.replace_substring(pc.replace_substring(digits, mark, "."), _MINUS, "-")
    digits = pc.if_else(text.was_number, text.values, digits)
    return text.by_row(digits.cast(pa.float64()).to_numpy(), np.nan)


def decimal_marks_shown(cells: Iterable[str]) -> set[str]:
    """Returns the decimal marks that some cell proves, as 0,5 does and 1,234 does not."""
    text = to_text(pd.Series(list(cells), dtype=STRINGS), MISSING)
    fits = {mark: text.matches(pattern) for mark, pattern in _NUMBER.items()}
    return {mark for mark, other in _OTHER_MARK.items() if (fits[mark] & ~fits[other]).any()}


def _decimal_mark(text: Text, fits: dict[str, Flags], spelling: Spelling) -> str:
    """Returns the column's decimal mark. `fits` says, for each mark, which values are numbers with it."""
    is_ambiguous = fits["."] & fits[","] & text.matches(".*[.,].*") & ~text.was_number
    marks = [mark for mark in fits if fits[mark].all()]
    expected_mark = spelling.decimal
    if (
        expected_mark is None
        and not spelling.points_may_group
        and (is_ambiguous & text.matches(r".*\..*")).any()
    ):
        expected_mark = "."
    if is_ambiguous.any() and expected_mark is not None:
        marks = [mark for mark in marks if mark == expected_mark]
    if not marks:
        usual = (
            expected_mark
            if expected_mark and not fits[expected_mark].all()
            else max(fits, key=lambda mark: fits[mark].sum())
        )
        raise InputError(
            f"{text.name} has {text.quote_rows(~fits[usual])}, but the decimal mark is otherwise {usual!r}. "
            "Write all numbers in one way, or give the mark in data.decimal (point or comma)."
        )
    if len(marks) == 2 and is_ambiguous.any():
        raise InputError(
            f"In {text.name}, {text.quote_rows(is_ambiguous, most=1)} could have a decimal mark or a "
            "thousands separator. Set data.decimal=point or data.decimal=comma, or store them as numbers."
        )
    return marks[0]
