"""Reading a formula into its factors, without formulaic, whose import takes a second."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

from longseq.base.notes import InputError
from longseq.data.expressions.syntax import END, Expression, Reader, column_of

_PLAIN_SUM = re.compile(r"(?:1|f\d+)(?: \+ (?:1|f\d+))*")
_OFFSET = re.compile(r"offset\((?:np\.)?log\(_0_\)\)")


@dataclass(frozen=True)
class Formula:
    """`terms` is the right-hand side without its offset; `f0` in it stands for `factors[0]`."""

    outcome: Expression
    terms: str
    factors: tuple[Expression, ...]
    exposure: str | None
    constants: frozenset[str]  # names such as pi, which a column of exactly that name takes over

    @property
    def response(self) -> str:
        return self.outcome.name

    @cached_property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for factor in self.factors for name in factor.variables))

    @property
    def spelt_terms(self) -> str:
        return re.sub(r"f(\d+)", lambda match: self.factors[int(match[1])].name, self.terms)

    @cached_property
    def is_plain_sum(self) -> bool:
        return _PLAIN_SUM.fullmatch(self.terms) is not None and all(own.is_column for own in self.factors)

    @cached_property
    def needed(self) -> frozenset[str]:
        return frozenset(name for factor in self.factors for name in factor.needed)


@lru_cache(maxsize=256)
def parse_formula(text: str, columns: frozenset[str] = frozenset()) -> Formula:
    reader = Reader(text, columns)
    outcome = None
    if reader.peek().kind in ("name", "quoted") and reader.peek(1).text == "~":
        outcome = Expression.of_column(reader.take().column)
    elif "~" in text and reader.peek().text != "~":
        outcome = reader.expression()
    if outcome is None or not outcome.variables or reader.take().text != "~" or reader.peek() is END:
        raise InputError(
            f"The formula {text!r} must read `count ~ terms`, with a column of counts or an expression on the left, "
            "as in `events ~ gender + night`. Put a name that has spaces between back-ticks."
        )
    parts, exposure = _without_offset(list(_parts(reader)))
    _check_powers(parts)
    factors = tuple(dict.fromkeys(part for part in parts if isinstance(part, Expression)))
    terms = " ".join(part if isinstance(part, str) else f"f{factors.index(part)}" for part in parts)
    formula = Formula(outcome, terms or "1", factors, exposure, frozenset(reader.constants))
    if len(outcome.variables) == 1 and outcome.variables[0] in formula.variables:
        raise InputError(
            f"The count {outcome.variables[0]!r} is on both sides of ~. Remove it from the right."
        )
    return formula


def _parts(reader: Reader) -> Iterator[Expression | str]:
    """The factors, and the symbols between them."""
    while (token := reader.peek()) is not END:
        if token.text == "{":
            reader.take()
            yield reader.expression()
            reader.expect("}")
        elif (
            (token.text == "(" and reader.holds_comparison())
            or (token.kind in ("name", "quoted") and reader.peek(1).text in ("(", "["))
            or (token.kind == "name" and column_of(token.text, is_used=False) != token.text)
        ):
            yield reader.expression(whole=False)
        elif token.kind in ("name", "quoted"):
            yield Expression.of_column(reader.take().column)
        elif token.text == "%in%":  # R's way to nest one factor in another
            reader.take()
            yield ":"
        else:
            _check_symbol(reader)
            yield reader.take().text


def _check_symbol(reader: Reader) -> None:
    """Stop at operators that would mean something else here than the writer expects."""
    token = reader.peek()
    if token.text == "|":
        raise InputError(
            "A formula takes no `|`. Remove terms such as (1|id), and name that column in model.subject: "
            "each subject then has its own effect."
        )
    if token.text == ".":
        raise InputError("A formula takes no `.` for all other columns. Name each: `count ~ a + b`.")
    is_power = reader.peek(-1).text in ("^", "**")
    if (token.kind == "number" and token.text not in ("0", "1") and not is_power) or token.text in (
        *("<", "<=", ">", ">=", "==", "!=", "&", "!", "%", "%%", "%/%", "//"),
    ):
        raise InputError(
            f"A formula takes {token.text} only inside a function. Put arithmetic and comparisons inside I(...), "
            "as in I(x / 10) or I(x > 0)."
        )
    if token.kind != "number" and token.text not in ("+", "-", "*", "/", ":", "^", "**", "(", ")"):
        reader.refuse()


def _without_offset(parts: list[Expression | str]) -> tuple[list[Expression | str], str | None]:
    offsets = [at for at, part in enumerate(parts) if isinstance(part, Expression) and "offset(" in part.code]
    if not offsets:
        return parts, None
    at, offset = offsets[0], parts[offsets[0]]
    assert isinstance(offset, Expression)
    is_added = parts[max(at - 1, 0) : at] in ([], ["+"]) and parts[at + 1 : at + 2] in ([], ["+"], ["-"])
    if len(offsets) > 1 or not is_added or not _OFFSET.fullmatch(offset.code):
        raise InputError(
            "The only offset that a formula can hold is one `+ offset(log(column))`. Put the exposure "
            "itself, not its logarithm, in one column, and name that column in model.exposure."
        )
    rest = parts[: max(at - 1, 0)] + parts[at + 1 :]
    return rest[1:] if rest[:1] == ["+"] else rest, offset.variables[0]


def _check_powers(parts: list[Expression | str]) -> None:
    """(a + b)^2 means interactions, and any other power is a mistake."""
    opened: list[int] = []
    inside: list[Expression | str] = []
    for at, part in enumerate(parts):
        if part in ("^", "**") and not (
            "+" in inside and sum(isinstance(own, Expression) for own in inside) > 1
        ):
            raise InputError(
                f"In a formula x{part}2 is not the square of x, but x itself. Write I(x**2) for the square."
            )
        opened += [at] if part == "(" else []
        inside = parts[opened.pop() : at] if part == ")" and opened else []
