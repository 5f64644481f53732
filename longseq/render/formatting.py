"""Numbers as a reader wants them."""

import math
import re
from collections.abc import Iterable

MISSING = "-"


def figure(value: float, digits: int = 3) -> str:
    """At least `digits` significant digits, and an exponent only for extremes."""
    if math.isnan(value):
        return MISSING
    if value == 0 or math.isinf(value) or not 1e-4 <= abs(value) < 1e6:
        return f"{value:.{digits}g}"
    return f"{value:.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"


def fixed(value: float, decimals: int) -> str:
    if math.isnan(value):
        return MISSING
    return f"{value:z.{decimals}f}" if abs(value) < 1e6 else f"{value:.2g}"


def shown_columns(columns: Iterable[object]) -> list[str]:
    """Of a table of estimates, the three that a reader is shown: its ratio if it has one, and else the estimate."""
    names = [str(name) for name in columns]
    name = next((own for own in names if f"{own}_lower" in names), None)
    return ["estimate", "lower", "upper"] if name is None else [name, f"{name}_lower", f"{name}_upper"]


def plural(effect: str) -> str:
    """`Odds ratios, marginal`, and `Ratios of means`."""
    words = re.sub(r"\b(ratio|difference|estimate)\b", r"\1s", effect, count=1)
    return words[0].upper() + words[1:]


def ratio_digits(lower: float, upper: float) -> int:
    """Enough digits to tell the limits apart: a ratio per second is 1.00000003, not 1.00."""
    if upper < 0:  # a difference
        lower, upper = -upper, -lower
    if not 0 < lower < upper < math.inf:
        return 3
    return min(max(3, 2 - math.floor(math.log10((upper - lower) / upper) + 0.5)), 15)


def ratio(value: float, lower: float, upper: float) -> str:
    return figure(value, ratio_digits(lower, upper))


def interval(lower: float, upper: float) -> str:
    digits = ratio_digits(lower, upper)
    return "no interval" if math.isnan(lower) else f"{figure(lower, digits)} to {figure(upper, digits)}"


def p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else fixed(value, 3)
