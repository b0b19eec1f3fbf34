"""How near each kernel's inner loop comes to the processor's limit. Part of tools/benchmark.py.

The limit is one core's rate on a BLAS product of float32 matrices. Operations are counted from the source, with a
division as one, an exponential as 18 and a logarithm as 15.
"""

import timeit
from collections.abc import Callable, Iterator

import numba
import numpy as np

from qsostream.science import density, network
from qsostream.science.variability import random_walk, structure
from qsostream.science.variability.pairs import ROW, Pairs, make_pairs

_pair_sums = structure._pair_sums.entry


@numba.njit
def _sum_pairs_often(pairs: Pairs, times: int) -> float:
    """Many times a call, because Numba is slow to type a named tuple."""
    total = 0.0
    for k in range(times):
        for part in _pair_sums(pairs, np.float32(-k / times), np.float32(1)):
            total += part
    return total


def _seconds(work: Callable[[], object]) -> float:
    work()
    return min(timeit.repeat(work, number=20, repeat=30)) / 20


def shares_of_limit() -> Iterator[str]:
    rng, one = np.random.default_rng(0), np.float32(1)

    def values(*shape: int) -> np.ndarray:
        return rng.uniform(0.1, 1, shape).astype(np.float32)

    matrix = values(512, 512)
    limit = 2 * 512**3 / _seconds(lambda: matrix @ matrix)
    yield f"the limit: {limit / 1e9:.0f} GFLOP/s"
    room = np.zeros(4 * ROW, np.float32)
    count, _ = make_pairs(np.sort(rng.uniform(0, 3000, 150)), rng.normal(19, 0.1, 150), np.full(150, 0.03), room)
    pairs = Pairs(*room.reshape(4, ROW)[:, :count])
    epochs, cells, out = values(3, 500), values(2, 128), values(128 * density.LEAF)
    blocks, leaves, query = values(128, 12, density.LEAF), np.arange(128, dtype=np.uint64), values(2, 12)
    inputs, weights, outputs = values(500, 64), values(64, 64), values(500, 64)
    loops = {
        "structure function, over pairs": (lambda: _sum_pairs_often(pairs, 100), 59 * count * 100),
        "Kalman filters": (lambda: random_walk._log_likelihoods(*epochs, *cells), 30 * 500 * 128),
        "density, distances": (lambda: density._leaf_distances(blocks, leaves, *query, out), 4 * blocks.size),
        "density, exponentials": (lambda: density._kernel_sum(out, 0 * one), 21 * len(out)),
        "network layer": (lambda: network._layer(inputs, weights, weights[0], one, outputs), 2 * 500 * weights.size),
    }
    for name, (work, operations) in loops.items():
        yield f"{name}: {operations / _seconds(work) / limit:.0%} of the limit"
