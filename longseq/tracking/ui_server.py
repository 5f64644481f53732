"""Runs `mlflow server` until standard input closes, so that it ends with `longseq ui` however that ends."""

import os
import runpy
import sys
import threading
from contextlib import suppress

import psutil

from longseq.tracking.environment import apply_mlflow_environment


def _private_input() -> int:
    """On Windows, loading NumPy hangs while another thread reads standard input."""
    pipe, nothing = os.dup(sys.stdin.fileno()), os.open(os.devnull, os.O_RDONLY)
    os.dup2(nothing, sys.stdin.fileno())
    os.close(nothing)
    return pipe


def _end_with_parent(pipe: int) -> None:
    os.read(pipe, 1)
    children = psutil.Process().children(recursive=True)
    for child in children:
        with suppress(psutil.Error):
            child.kill()
    psutil.wait_procs(children, timeout=5)
    os._exit(0)


if __name__ == "__main__":
    apply_mlflow_environment()
    threading.Thread(target=_end_with_parent, args=[_private_input()], daemon=True).start()
    sys.argv.insert(1, "server")
    runpy.run_module("mlflow", run_name="__main__")
