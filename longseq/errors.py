"""What longseq raises. Every message names the cause and a remedy."""


class LongseqError(Exception):
    """Base of all errors that are shown without a traceback."""


class InputError(LongseqError, ValueError):
    """A mistake in the data, the formula or the configuration (exit status 2)."""


class FitError(LongseqError, ArithmeticError):
    """The estimating equations could not be solved (exit status 1)."""
