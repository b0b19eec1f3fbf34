import os
import subprocess
import sys

KERNELS = """
from qsostream.science.compiled import kernel, shared_kernel

@shared_kernel
def extremes(values, scale):
    return scale * values[0], scale * values[len(values) - 1]

@kernel
def width(values):
    low, high = extremes(values, 2)
    return high - low

@kernel
def total_width(first, second):
    return width(first) + width(second)
"""
CALL = """
import numpy as np, kernels
print(kernels.total_width(np.arange(4.0), np.arange(3)), len(kernels.total_width.entry.stats.cache_misses))
"""


def call_kernels(folder, **variables):
    """The result, and whether it was compiled."""
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"} | variables
    return subprocess.check_output([sys.executable, "-c", CALL], cwd=folder, env=environment, text=True).split()


def test_a_cached_kernel_finds_the_shared_ones_that_it_calls_even_if_their_cache_is_lost(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNELS)
    assert call_kernels(tmp_path) == ["10.0", "1"]
    assert call_kernels(tmp_path) == ["10.0", "0"]
    lost = list(tmp_path.glob("__pycache__/kernels.extremes*"))
    assert len(lost) == 3  # an index and two specialisations
    for path in lost:
        path.unlink()
    assert call_kernels(tmp_path) == ["10.0", "0"]


def test_kernels_are_cached_for_the_user_where_their_folder_cannot_be_written_and_else_not_at_all(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNELS)
    (tmp_path / "__pycache__").touch()  # a file in the way stops even root
    assert call_kernels(tmp_path, XDG_CACHE_HOME=str(tmp_path / "cache")) == ["10.0", "1"]
    assert call_kernels(tmp_path, XDG_CACHE_HOME=str(tmp_path / "cache")) == ["10.0", "0"]
    assert call_kernels(tmp_path, XDG_CACHE_HOME=str(tmp_path / "__pycache__")) == ["10.0", "1"]
