"""The pairs of epochs behind a structure function, and the paper's prior on its amplitude."""

from typing import NamedTuple

import numpy as np

from qsostream.science.compiled import Array, f32, fast_log, i32, index, kernel, vector_kernel

YEAR = 365.25
MAX_PAIRS = 15_000  # every pair of up to 173 epochs; beyond that, an even sample
_LANES = 16
_NOT_NEAR_A_YEAR = 1e6
_HUGE_BITS = 0x7F000000  # those of a float32 above any value here


class Pairs(NamedTuple):
    """One float32 for each pair of epochs."""

    log_lag: Array  # ln of Δt in years
    square: Array  # Δm², in mag²
    noise: Array  # σ_j² + σ_k², in mag²
    yearly_change: Array  # |Δm| where 0.5 < Δt < 1.5, and otherwise a huge number


class Prior(NamedTuple):
    centre: float  # Â, in mag
    weight: float  # 1/σ_A², or 0 where there is no prior


@vector_kernel
def _fill_diagonal(ring: Array, step: int, length: int, pairs: Array, start: int) -> None:
    for j in range(index(length)):
        other, slot = j + index(step), j + index(start)
        lag = abs(ring[0, other] - ring[0, j])
        change = f32(abs(ring[1, other] - ring[1, j]))
        pairs[0, slot] = fast_log(f32(lag * (1 / YEAR)))
        pairs[1, slot] = change * change
        pairs[2, slot] = f32(ring[2, other] + ring[2, j])
        pairs[3, slot] = change if (lag > 0.5 * YEAR) & (lag < 1.5 * YEAR) else f32(_NOT_NEAR_A_YEAR)


@kernel
def make_pairs(times: Array, mags: Array, errs: Array) -> Pairs:
    """From times in days, and magnitudes with their errors.

    Pairing epoch j with j + step round a ring gives loops of one length, and a sample of the
    steps uses every epoch equally often.
    """
    n = len(times)
    padded = (n + _LANES - 1) // _LANES * _LANES
    ring = np.empty((3, n // 2 + padded))
    k = 0
    for j in range(ring.shape[1]):
        ring[0, j] = times[k]
        ring[1, j] = mags[k]
        ring[2, j] = errs[k] * errs[k]
        k = k + 1 if k + 1 < n else 0
    all_steps = n // 2
    steps = all_steps if n * (n - 1) // 2 <= MAX_PAIRS else MAX_PAIRS // n
    pairs = np.empty((4, steps * n + _LANES), np.float32)
    for k in range(steps):
        step = 1 + int((k + 0.5) * all_steps / steps)
        _fill_diagonal(ring, step, padded, pairs, k * n)
    count = min(steps * n, n * (n - 1) // 2)  # half way round an even ring, each pair comes up twice
    return Pairs(pairs[0, :count], pairs[1, :count], pairs[2, :count], pairs[3, :count])


@vector_kernel
def _count_up_to(values: Array, limit: float) -> int:
    count = i32(0)
    for k in range(len(values)):
        count = i32(count + i32(values[k] <= limit))
    return int(count)


@vector_kernel
def _neighbours(values: Array, limit: float) -> tuple[float, float]:
    """The largest value up to the limit, and the smallest beyond it."""
    bits, edge = values.view(np.int32), f32(limit).view(np.int32)  # integer min and max vectorise
    below, above = i32(0), i32(_HUGE_BITS)
    for k in range(len(bits)):
        below = max(below, bits[k] if bits[k] <= edge else i32(0))
        above = min(above, bits[k] if bits[k] > edge else i32(_HUGE_BITS))
    return i32(below).view(np.float32), i32(above).view(np.float32)


@vector_kernel
def _moments(values: Array, centre: float) -> tuple[float, float]:
    total = squares = f32(0)
    for k in range(len(values)):
        offset = values[k] - centre if values[k] < f32(_NOT_NEAR_A_YEAR) else f32(0)
        total += offset
        squares += offset * offset
    return total, squares


@kernel
def amplitude_prior(changes: Array) -> Prior:
    """The median of |Δm| at lags near a year, and its inverse variance: 0 where there is no prior."""
    count = _count_up_to(changes, f32(_NOT_NEAR_A_YEAR / 2))
    if count < 3:
        return Prior(0.0, 0.0)
    # Bisection costs a dozen vector passes, which is less than one scalar quickselect.
    rank, low, high = (count + 1) // 2, -1e-7, 32.0
    limit, reached = 0.125, 0
    while reached != rank and high - low > 1e-6:
        reached = _count_up_to(changes, f32(limit))
        if reached >= rank:
            high = limit
        else:
            low = limit
        limit = max((low + high) / 2, 0.0)
    below, above = _neighbours(changes, f32(high))
    median = (below + above) / 2 if count % 2 == 0 and _count_up_to(changes, below) == rank else np.float64(below)
    total, squares = _moments(changes, f32(median))
    variance = squares / count - (total / count) ** 2
    return Prior(np.float64(median), 1 / variance if variance > 1e-14 else 0.0)
