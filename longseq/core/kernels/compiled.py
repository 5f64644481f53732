"""Compiling the hot loops with numba."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled: Any
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No cache can be written, since the install and the home folder are read-only.
        compiled = numba.njit(**options)(function)
    if function.__module__.startswith("longseq."):
        # numba would pickle the code, and a worker would compile it afresh. A name takes the worker to its cache.
        compiled.__reduce_ex__ = lambda protocol: function.__qualname__
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile a function with numba on its first use, cache it on disk, and let it release the GIL.

    Sums may be regrouped so that they vectorise, which can change their last digits.

    Parameters
    ----------
    function : callable
        A function of numbers and NumPy arrays, in the part of Python that numba compiles.

    Returns
    -------
    callable
        The compiled function.
    """
    return _compile(function, fastmath={"contract", "reassoc"})


def ordered_kernel(function: Function) -> Function:
    """A kernel whose arithmetic must stay in the order written."""
    return _compile(function, fastmath={"contract"})


def can_cache() -> bool:
    """Whether compiled kernels are kept between runs."""
    return cast(Any, exp).stats.cache_path is not None


@contextmanager
def on_first_compilation(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` once if a kernel turns out not to be in the cache."""

    class Listener(event.Listener):
        announced = False

        def on_start(self, _: event.Event) -> None:
            if not self.announced:
                self.announced = True
                announce()

        def on_end(self, _: event.Event) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


@ordered_kernel
def exp(x: float) -> float:
    """exp(x) = 2^k exp(x - k log 2), to rounding, for x clipped to +-700.

    Unlike the C library's, this one runs in vector lanes. Exponentials take most of an independence fit's time.
    """
    x = min(max(x, -700.0), 700.0)
    k = np.floor(x * 1.4426950408889634 + 0.5)
    r = (x - k * 0.6931471803691238) - k * 1.9082149292705877e-10  # log 2 is split in two, for accuracy.
    # The Taylor series of exp(r) is summed as its even and its odd terms.
    r2 = r * r
    even = 1 + r2 * (
        1 / 2 + r2 * (1 / 24 + r2 * (1 / 720 + r2 * (1 / 40320 + r2 * (1 / 3628800 + r2 * (1 / 479001600)))))
    )
    odd = 1 + r2 * (1 / 6 + r2 * (1 / 120 + r2 * (1 / 5040 + r2 * (1 / 362880 + r2 * (1 / 39916800)))))
    # Adding 2^52 leaves k + 1023 in the low bits, which the shift moves into the exponent.
    power = np.int64(np.float64(k + (2.0**52 + 1023)).view(np.int64) << 52).view(np.float64)
    return (even + r * odd) * power  # type: ignore[no-any-return]
