"""Settings of the interpreter and its libraries, for the processes that qsostream owns. A user's is left alone."""

import contextlib
import ctypes
import gc
import os
import sys
from typing import Any

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from malloc.h


def tune_process() -> None:
    # The matrices here are small, and idle BLAS threads spin on the cores that workers need.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    os.environ["PYTHONSAFEPATH"] = "1"  # or a child would import from the working folder
    gc.set_threshold(100_000, 20, 20)  # a batch makes thousands of tuples, and no cycles
    if sys.platform != "linux" or any(name.startswith("MALLOC_") for name in os.environ):
        return
    with contextlib.suppress(AttributeError):  # another C library
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_ARENA_MAX, 2)  # Kafka's dozens of threads would hold a third of a worker's memory
        mallopt(_M_MMAP_THRESHOLD, 16 << 20)  # a batch's buffers are used again, not mapped anew
        mallopt(_M_TRIM_THRESHOLD, 64 << 20)


def prepare_workers() -> Any:
    """Start loading, on another core, the process that workers are forked from. Returns its context."""
    from multiprocessing import forkserver, get_context

    forkserver.set_forkserver_preload(["qsostream.pipeline.warm_start"])
    forkserver.ensure_running()
    return get_context("forkserver")
