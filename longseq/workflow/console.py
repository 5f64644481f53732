"""Results go to standard output; progress, warnings and errors to standard error."""

import errno
import os
import sys
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TextIO, cast

from longseq.base.codes import Code
from longseq.base.notes import Note
from longseq.base.quoting import decoded, printable
from longseq.base.secrets import redact

WIDTH = 100
# How often a progress bar is redrawn. In a log file, each drawing stays.
_TERMINAL_REFRESH_SECONDS, _LOG_REFRESH_SECONDS = 0.2, 15
_PASS_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} [{elapsed}]"


@dataclass(frozen=True)
class Stream:
    """`sys.stdout` or `sys.stderr`, by name, whose failure does not stop the command.

    If the reader has gone, as after `| head`, the files and the tracking record must still be written.
    """

    name: str

    def write(self, text: str) -> None:
        if (stream := getattr(sys, self.name)) is None:
            return
        try:
            stream.write(text)
            stream.flush()
        except OSError as error:
            null_device = os.open(os.devnull, os.O_WRONLY)
            os.dup2(null_device, stream.fileno())
            os.close(null_device)
            is_closed_pipe = error.errno in (errno.EPIPE, errno.EINVAL)  # Windows reports EINVAL.
            if not is_closed_pipe and self is not ERRORS:
                warn(
                    Note(
                        Code.OUTPUT_FAILED,
                        f"The results could not be printed: {error.strerror}. See the output folder.",
                    )
                )

    def flush(self) -> None:
        self.write("")

    def isatty(self) -> bool:
        return (stream := getattr(sys, self.name)) is not None and bool(stream.isatty())

    def __getattr__(self, name: str) -> Any:
        return getattr(getattr(sys, self.name), name)


OUTPUT, ERRORS = Stream("stdout"), Stream("stderr")


def show(text: str) -> None:
    PASSES.end_line()
    OUTPUT.write(f"{text}\n")


def _safe(text: str) -> str:
    return printable(decoded(redact(text)))


def _in_brackets(context: str) -> str:
    return f" ({context})" if context else ""


def progress(text: str) -> None:
    PASSES.end_line()
    ERRORS.write(f"{_safe(text)}\n")


def refresh_seconds() -> float:
    return _TERMINAL_REFRESH_SECONDS if ERRORS.isatty() else _LOG_REFRESH_SECONDS


def with_bar(items: Sequence[Any], unit: str) -> Iterator[Any]:
    """Yield the items, under a progress bar."""
    from tqdm import tqdm

    yield from tqdm(
        items, unit=f" {unit}", mininterval=refresh_seconds(), file=cast(TextIO, ERRORS), dynamic_ncols=True
    )


class _Passes:
    """A progress bar that starts again with each pass over the partitions. Any other output ends its line."""

    def __init__(self) -> None:
        self._count = 0
        self._bar: Any = None

    def begin(self, tasks: int) -> None:
        from tqdm import tqdm

        self._count += 1
        if self._bar is None:
            self._bar = tqdm(
                desc=f"Pass {self._count}",
                total=tasks,
                bar_format=_PASS_FORMAT,
                mininterval=refresh_seconds(),
                miniters=0,
                file=cast(TextIO, ERRORS),
                dynamic_ncols=True,
            )
        self._bar.total, self._bar.n = tasks, 0
        self._bar.set_description_str(f"Pass {self._count}", refresh=False)

    def advance(self, tasks: int) -> None:
        if self._bar is not None:
            self._bar.update(tasks)

    def end_line(self) -> None:
        if (bar := self._bar) is not None:
            self._bar = None
            bar.close()

    def end(self) -> None:
        self.end_line()
        self._count = 0


PASSES = _Passes()


def warn(note: Note, context: str = "") -> None:
    text = _safe(f"Warning [{note.code}]{_in_brackets(context)}: {note.message}")
    if ERRORS.isatty():  # In a log file the line stays whole, so that it can be searched for.
        text = textwrap.fill(
            text, WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
        )
    PASSES.end_line()
    ERRORS.write(f"{text}\n")


def fail(error: BaseException, context: str = "") -> None:
    for line in f"Error{_in_brackets(context)}: {error}".splitlines():
        progress(line)
