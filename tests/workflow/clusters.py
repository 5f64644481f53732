"""A real Dask scheduler and workers on loopback, each in a folder of its own."""

import json
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

from samples import LONGSEQ

DASK = str(Path(LONGSEQ).with_name("dask"))


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return value


@contextmanager
def dask_cluster(folder, workers=2, worker_options=()):
    """Yields the scheduler's address."""
    processes, file = [], folder / "scheduler.json"

    def start(name, *arguments):
        (folder / name).mkdir()
        command = [
            DASK,
            *arguments,
            "--host",
            "127.0.0.1",
            "--dashboard-address",
            "127.0.0.1:0",
            "--no-dashboard",
        ]
        processes.append(subprocess.Popen(command, cwd=folder / name, stderr=subprocess.DEVNULL))

    try:
        start("scheduler", "scheduler", "--port", "0", "--scheduler-file", str(file))
        wait_for(lambda: file.exists() and file.read_text().endswith("}"))
        address = json.loads(file.read_text())["address"]
        for number in range(workers):
            start(f"worker{number}", "worker", address, "--nthreads", "1", "--no-nanny", *worker_options)
        yield address
    finally:
        for process in processes:
            process.kill()
            process.wait()
