"""The `longseq` command. Each subcommand imports what it needs only once it runs, so help is instant."""

import gc
import os
import signal
import sys
import traceback
from collections.abc import Sequence
from importlib import import_module, metadata

from longseq.allocator import keep_freed_memory
from longseq.errors import InputError, LongseqError, exit_status
from longseq.workflow import console
from longseq.workflow.secrets import redact

COMMANDS = {
    "fit": ("longseq.workflow.commands", "fit", "analyse a table of counts; -m sweeps over methods"),
    "study": ("longseq.workflow.commands", "study", "run a simulation study"),
    "compare": ("longseq.comparison.command", "main", "put tracked runs side by side"),
    "ui": ("longseq.tracking.ui", "main", "browse tracked runs in MLflow's web interface"),
    "plugins": ("longseq.workflow.listing", "main", "list every option with its parameters"),
}
USAGE = "\n".join(
    [
        "usage: longseq COMMAND [--help] [arguments]",
        "",
        "Rate ratios and honest intervals for counts from a few subjects, each observed many times.",
        "",
        *(f"  {name:9}{description}" for name, (_, _, description) in COMMANDS.items()),
        "",
        "To see an analysis of synthetic data, run: longseq fit",
    ]
)


def main(words: Sequence[str] | None = None) -> int:
    """Exit status 0 for a result, 2 for a mistake in the input or the configuration, 1 otherwise."""
    words = sys.argv[1:] if words is None else words
    # The matrices are small, and the cores are put to better use by running subjects or draws side by side.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return _dispatch(words)
    except LongseqError as error:
        console.fail(error)
        return exit_status(error)
    except KeyboardInterrupt:
        console.progress("Interrupted.")
        return 1
    except Exception:
        print(redact(traceback.format_exc()), end="", file=sys.stderr)
        return 1
    finally:
        signal.signal(signal.SIGTERM, previous)


def _dispatch(words: Sequence[str]) -> int:
    if not words or words[0] in ("-h", "--help", "help"):
        console.show(USAGE)
        return 0
    if words[0] == "--version":
        console.show(f"longseq {metadata.version('longseq')}")
        return 0
    if words[0] not in COMMANDS:
        raise InputError(f"longseq has no command '{words[0]}'. Valid are: {', '.join(COMMANDS)}.")
    keep_freed_memory()
    gc.set_threshold(100_000)  # the default rescans a million freshly imported objects again and again
    module, function, _ = COMMANDS[words[0]]
    return int(getattr(import_module(module), function)(list(words[1:])))
