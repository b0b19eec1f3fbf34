"""Compiles the kernels on two cores, the first time that they are needed."""

import contextlib
import subprocess
import sys
from collections.abc import Iterator

from qsostream.model.file import default_model
from qsostream.results.catalog import load_kernels
from qsostream.science.compiled import on_compiling


@contextlib.contextmanager
def compiling_ahead() -> Iterator[None]:
    """If the fits must be compiled within this block, a second process puts the other kernels in the cache."""
    helpers: list[subprocess.Popen[bytes]] = []

    def start() -> None:
        quiet = subprocess.DEVNULL  # if it fails, they are compiled here
        helpers.append(subprocess.Popen([sys.executable, "-P", "-m", __name__], stdout=quiet, stderr=quiet))

    try:
        with on_compiling("_advance", start):
            yield
    finally:
        for helper in helpers:
            helper.kill()
            helper.wait()


if __name__ == "__main__":
    load_kernels(default_model())
