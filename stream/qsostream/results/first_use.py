"""Compiles the kernels on two cores, the first time that they are needed.

The two processes share Numba's cache. The helper begins with the fits that its parent will want last.
"""

import contextlib
import gc
import subprocess
import sys
from collections.abc import Iterator

from qsostream.science.compiled import on_compiling
from qsostream.science.measures import load_merged_fits


def _collect_again() -> None:
    if not gc.get_freeze_count():  # makes the compiler's objects old, or the next allocation would search them all
        gc.freeze()
        gc.unfreeze()
    gc.enable()


@contextlib.contextmanager
def compiling_ahead() -> Iterator[None]:
    """If the fits must be compiled within this block, a second process puts other kernels in the cache."""
    with contextlib.ExitStack() as stack:

        def start() -> None:
            quiet = subprocess.DEVNULL  # if it fails, they are compiled here
            command = [sys.executable, "-P", "-m", __name__]
            stack.callback(stack.enter_context(subprocess.Popen(command, stdout=quiet, stderr=quiet)).kill)
            if gc.isenabled():  # it would take a tenth of the time
                gc.disable()
                stack.callback(_collect_again)

        with on_compiling("_advance", start):
            yield


def _help() -> None:
    gc.disable()
    load_merged_fits()
    from qsostream.model.file import default_model
    from qsostream.results.catalog import load_kernels

    load_kernels(default_model())


if __name__ == "__main__":
    _help()
