"""What longseq raises. Every message names the cause and a remedy."""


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
