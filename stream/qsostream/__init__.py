"""A streaming quasar classifier, after Peters et al. (2015).

The names here are the whole public interface. Everything in the subpackages may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from qsostream.errors import QsostreamError
from qsostream.version import __version__ as __version__

if TYPE_CHECKING:
    from qsostream.api import (
        Candidate,
        Change,
        Classification,
        DeadLetter,
        Photoz,
        Verdict,
        classify,
        classify_all,
        read_catalog,
        subscribe,
    )

__all__ = [
    "Candidate",
    "Change",
    "Classification",
    "DeadLetter",
    "Photoz",
    "QsostreamError",
    "Verdict",
    "classify",
    "classify_all",
    "read_catalog",
    "subscribe",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command line starts without NumPy.
    if name in __all__:
        return getattr(importlib.import_module("qsostream.api"), name)
    raise AttributeError(f"module 'qsostream' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
