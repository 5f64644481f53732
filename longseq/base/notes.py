"""What longseq tells its user: errors, and warnings that travel with a result. Each names a cause and a remedy."""

from dataclasses import dataclass
from typing import TypeVar

Value = TypeVar("Value")

OUT_OF_MEMORY = (
    "The memory ran out. Use fewer rows, terms or levels, fewer engine.workers, or a larger machine."
)


class LongseqError(Exception):
    """Base of all errors that are shown without a traceback."""


class InputError(LongseqError, ValueError):
    """A mistake in the data, the formula or the configuration (exit status 2)."""


class FitError(LongseqError, ArithmeticError):
    """The estimating equations could not be solved (exit status 1)."""


class LongseqWarning(UserWarning):
    """A result's warning, raised by the Python API so that it cannot be overlooked."""


def exit_status(error: LongseqError) -> int:
    return 2 if isinstance(error, InputError) else 1


@dataclass(frozen=True)
class Note:
    """Something the reader of a result must know: a stable code, and plain words."""

    code: str
    message: str


def raised(outcome: Value | LongseqError) -> Value:
    """The value of work whose failure was kept, so that it cost other work nothing."""
    if isinstance(outcome, LongseqError):
        raise outcome
    return outcome
