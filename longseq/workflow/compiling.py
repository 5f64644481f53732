"""A first run's compiling: saying so, and sharing it with a second process.

That process compiles the default fit's kernels from its last back, while the fit compiles them from its first on.
Each finds in the cache what the other has finished.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from longseq.core.kernels import compiled
from longseq.workflow import console


@contextmanager
def shared_compiling() -> Iterator[None]:
    """Once a kernel turns out not to be in the cache, say so and start the second process."""
    with ExitStack() as stack:

        def start() -> None:
            if not compiled.can_cache():
                console.progress(
                    "Compiling numerical code, as every run must until NUMBA_CACHE_DIR names a folder to keep it in."
                )
                return
            console.progress(
                "Compiling numerical code. It is kept for later runs, though another kind of fit may add some."
            )
            if (os.cpu_count() or 1) > 1:
                quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
                command = [
                    sys.executable,
                    "-P",
                    "-c",
                    f"from {__name__} import compile_late_kernels as run; run()",
                ]
                stack.callback(stack.enter_context(subprocess.Popen(command, **quiet)).kill)

        with compiled.on_first_compilation(start):
            yield


def late_kernels() -> list[tuple[Any, tuple[Any, ...]]]:
    """Return kernels with the types of their arguments, beginning with the last that the default fit needs."""
    from numba import boolean, float64, int64

    from longseq.core.checks import disagreement, shocks
    from longseq.core.goup import estimator, semiseparable
    from longseq.core.inference import periods
    from longseq.core.kernels import moments

    vector, matrix, stack, integers = float64[::1], float64[:, ::1], float64[:, :, ::1], int64[::1]
    return [
        (periods._cell_sums, (matrix, matrix, vector, integers)),
        (shocks._by_cell, (integers, vector, vector, integers, integers, int64, boolean, boolean)),
        (periods._cells, (integers, vector, vector)),
        (disagreement._neighbours, (matrix, integers)),
        (moments.less_intercepts, (matrix, int64, boolean, integers, matrix)),
        (semiseparable._substitute, (matrix, int64, matrix, stack, matrix, int64, matrix, stack)),
        (semiseparable._factor, (matrix, vector, int64, matrix, stack, matrix, matrix, matrix, matrix)),
        (estimator._sums, (integers, vector, vector, vector, integers, float64, matrix)),
    ]


def compile_late_kernels() -> None:
    for kernel, types in late_kernels():
        kernel.compile(types)
