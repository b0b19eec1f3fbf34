"""The pairs of epochs behind a structure function, and the paper's prior on its amplitude."""

from typing import NamedTuple

import numpy as np

from qsostream.science.compiled import Array, f32, fast_log, i32, index, kernel, scratch, shared_kernel, vector_kernel

YEAR = 365.25
EXACT_EPOCHS = 150  # up to here, a fit uses every pair as it is
LANES = 32  # a loop of any multiple of this is wholly in vectors
ROW = 11_264  # room for the pairs of EXACT_EPOCHS, and for the lanes that run past them
_NOT_NEAR_A_YEAR = 1e6
_HUGE_BITS = 0x7F000000  # those of a float32 above any value here


class Pairs(NamedTuple):
    """One float32 for each pair of epochs, or for each group of like pairs."""

    log_lag: Array  # ln of Δt in years
    square: Array  # Δm², in mag²
    noise: Array  # σ_j² + σ_k², in mag²
    weight: Array  # they sum to 1; the padding to a multiple of LANES has none


class Prior(NamedTuple):
    centre: float  # Â, in mag
    weight: float  # 1/σ_A², or 0 where there is no prior


@kernel
def padded(count: int) -> int:
    return (count + LANES - 1) // LANES * LANES


@kernel
def pairs_in(room: Array, count: int) -> Pairs:
    """The first `count` of each of four rows of ROW, padded."""
    size = padded(count)
    pairs = Pairs(room[:size], room[ROW : ROW + size], room[2 * ROW : 2 * ROW + size], room[3 * ROW : 3 * ROW + size])
    for k in range(count, size):
        pairs.log_lag[k], pairs.square[k], pairs.noise[k], pairs.weight[k] = 0, 0, 1, 0
    return pairs


@kernel
def _subtract(times: Array, mags: Array, errs: Array, room: Array) -> None:
    """Each pair's lag, change and noise. Pairing epoch j with j + step round a ring gives loops of one length."""
    n = len(times)
    size = n // 2 + padded(n)
    days, fractions = scratch(size, np.float32), scratch(size, np.float32)  # one float32 would blur minutes
    changes, noises = scratch(size, np.float32), scratch(size, np.float32)
    k = 0
    for j in range(size):
        days[j] = times[k]
        fractions[j], changes[j], noises[j] = times[k] - days[j], mags[k] - mags[0], errs[k] * errs[k]
        k = k + 1 if k + 1 < n else 0
    for step in range(1, n // 2 + 1):
        for j in range(index(padded(n))):
            other, slot = j + index(step), j + index((step - 1) * n)
            room[slot] = (days[other] - days[j]) + (fractions[other] - fractions[j])
            room[slot + index(ROW)] = changes[other] - changes[j]
            room[slot + index(2 * ROW)] = noises[other] + noises[j]


@vector_kernel
def _transform(room: Array, count: int, yearly: Array) -> None:
    weight = f32(1 / count)
    for k in range(index(len(yearly))):
        lag, change = max(abs(room[k]) * f32(1 / YEAR), f32(1e-14)), abs(room[k + index(ROW)])
        room[k], room[k + index(ROW)], room[k + index(3 * ROW)] = fast_log(lag), change * change, weight
        yearly[k] = change if (lag > f32(0.5)) & (lag < f32(1.5)) else f32(_NOT_NEAR_A_YEAR)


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
def _amplitude_prior(changes: Array) -> Prior:
    """The median and the inverse variance of |Δm| at lags near a year. At other lags `changes` holds a huge number."""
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
    median = (below + above) / 2 if count % 2 == 0 and _count_up_to(changes, f32(below)) == rank else np.float64(below)
    total, squares = _moments(changes, f32(median))
    variance = squares / count - (total / count) ** 2
    return Prior(np.float64(median), 1 / variance if variance > 1e-14 else 0.0)


@shared_kernel
def make_pairs(times: Array, mags: Array, errs: Array, room: Array) -> tuple[int, Prior]:
    """Fill `room` for `pairs_in`, from up to EXACT_EPOCHS times in days, and magnitudes with their errors."""
    count = len(times) * (len(times) - 1) // 2  # half way round an even ring, each pair comes up twice
    yearly = scratch(padded(count), np.float32)
    _subtract(times, mags, errs, room)
    for k in range(count, len(yearly)):
        room[k] = room[k + ROW] = 0
    _transform(room, count, yearly)
    return count, _amplitude_prior(yearly)
