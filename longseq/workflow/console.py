"""Results go to standard output; progress, warnings and errors to standard error."""

import errno
import os
import sys
import textwrap
from dataclasses import dataclass
from typing import Any

from longseq.base.notes import Note
from longseq.base.quoting import decoded, printable
from longseq.base.secrets import redact

WIDTH = 100


@dataclass(frozen=True)
class Stream:
    """A reader who has gone, as after `| head`, must not cost the files and the record that are still to come."""

    name: str

    def write(self, text: str) -> None:
        if (stream := getattr(sys, self.name)) is None:
            return
        try:
            stream.write(text)
            stream.flush()
        except OSError as error:
            nothing = os.open(os.devnull, os.O_WRONLY)
            os.dup2(nothing, stream.fileno())
            os.close(nothing)
            if error.errno not in (errno.EPIPE, errno.EINVAL) and self is not ERRORS:  # EINVAL is Windows's
                warn(
                    Note(
                        "output_failed",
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
    OUTPUT.write(f"{text}\n")


def _safe(text: str) -> str:
    return printable(decoded(redact(text)))


def progress(text: str) -> None:
    ERRORS.write(f"{_safe(text)}\n")


def warn(note: Note, context: str = "") -> None:
    text = _safe(f"Warning [{note.code}]{context and f' ({context})'}: {note.message}")
    if ERRORS.isatty():  # a log is searched, and keeps its lines whole
        text = textwrap.fill(
            text, WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
        )
    ERRORS.write(f"{text}\n")


def fail(error: BaseException, context: str = "") -> None:
    for line in f"Error{context and f' ({context})'}: {error}".splitlines():
        progress(line)


def compiling() -> None:
    progress("Compiling the numerical kernels. This takes up to half a minute, and only the first time.")
