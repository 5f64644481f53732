"""Putting off an interrupt until the store can bear it."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def deferred_interrupts() -> Iterator[Callable[[], None]]:
    """Yield a function that raises KeyboardInterrupt if one has come. A second interrupt raises at once.

    Raised inside a transaction, an interrupt can leave the database locked, so that the run cannot be ended.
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
