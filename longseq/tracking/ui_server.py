"""Runs `mlflow server` until standard input closes, so that it ends with `longseq ui` however that ends."""

import os
import runpy
import sys
import threading
from contextlib import suppress

import psutil

from longseq.tracking.environment import apply_mlflow_environment


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    children = psutil.Process().children(recursive=True)
    for child in children:
        with suppress(psutil.Error):
            child.kill()
    psutil.wait_procs(children, timeout=5)
    os._exit(0)


if __name__ == "__main__":
    apply_mlflow_environment()
    threading.Thread(target=_end_with_parent, daemon=True).start()
    sys.argv.insert(1, "server")
    runpy.run_module("mlflow", run_name="__main__")
