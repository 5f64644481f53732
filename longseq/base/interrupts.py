"""Ctrl-C and SIGTERM: never lost, and never raised where they would leave a lock held."""

import _thread
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

RETRY_SECONDS = 0.05


@contextmanager
def interruptible() -> Iterator[None]:
    """SIGTERM acts as Ctrl-C. One that lands in a finaliser, where Python would only print it, comes again."""

    def hook(unraisable: Any) -> None:
        if issubclass(unraisable.exc_type, KeyboardInterrupt):
            again = threading.Timer(RETRY_SECONDS, _thread.interrupt_main, [signal.SIGTERM])
            again.daemon = True
            again.start()
        else:
            usual(unraisable)

    usual, sys.unraisablehook = sys.unraisablehook, hook
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
        sys.unraisablehook = usual


@contextmanager
def hidden_from_children() -> Iterator[None]:
    """Threads started here, and the processes that they start, never see Ctrl-C. Their parent ends them."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # starting it would lift the mask
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)


@contextmanager
def deferred_interrupts() -> Iterator[Callable[[], None]]:
    """Yield a function that raises KeyboardInterrupt if one has come. A second interrupt raises at once.

    Raised inside a database's transaction or Dask's own code, an interrupt can leave a lock held for good.
    """
    received: list[int] = []

    def raise_if_interrupted() -> None:
        if received:
            raise KeyboardInterrupt

    def note(number: int, _: object) -> None:
        raise_if_interrupted()
        received.append(number)

    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = [
        number
        for number in (signal.SIGINT, signal.SIGTERM)
        if in_main_thread and signal.getsignal(number) is signal.default_int_handler
    ]
    try:
        for number in numbers:
            signal.signal(number, note)
        yield raise_if_interrupted
    finally:
        for number in numbers:
            signal.signal(number, signal.default_int_handler)
    raise_if_interrupted()
