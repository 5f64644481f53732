"""Real processes that start at once, because they are forked from a server that has loaded longseq and Dask.

A fresh interpreter takes seconds to do that. Start one only where the start or the end of the program is tested.
"""

import multiprocessing
import os
import resource
import signal
import sys
import time
from functools import cache
from multiprocessing import forkserver
from pathlib import Path
from unittest import mock


@cache
def fork_server():
    """Start the server, if it is not running yet, and return its multiprocessing context."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["workflow.preloaded"])
    # The server does not get this process's sys.path in time to preload from it.
    with mock.patch.dict(os.environ, PYTHONPATH=str(Path(__file__).parent.parent), PYTHONSAFEPATH="1"):
        forkserver.ensure_running()
    return context


def forked(function, *arguments, log=os.devnull):
    """Start a process that exits with the function's value, and writes its standard error to the file `log`."""
    process = fork_server().Process(target=_call, args=(function, arguments, log), daemon=True)
    process.start()
    return process


def _call(function, arguments, log):
    from workflow.preloaded import PATH_WITHOUT_PLUGINS

    # multiprocessing hands on the parent's path, which has the folders of any plugins that the test has used.
    sys.path[:] = PATH_WITHOUT_PLUGINS
    os.dup2(os.open(log, os.O_WRONLY | os.O_CREAT | os.O_TRUNC), sys.stderr.fileno())
    sys.exit(function(*arguments))


def with_file_limit(file_bytes, function, *arguments):
    """Call the function where no larger file can be written, which the system reports much as it does a full disk."""
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (file_bytes, file_bytes))
    return function(*arguments)


def wait_for(condition, seconds=240):
    """Return the condition's value as soon as it is true."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return value
