"""The pairs of a long light curve, summed in cells of like lag and like noise.

The sums are integers, so adding and taking away epochs in any order gives exactly those made from nothing.
A new epoch then costs time linear in the number of epochs, and a fit costs the same at any length.
"""

import numpy as np

from qsostream.science.compiled import Array, Struct, f32, fast_log, i32, i64, index, kernel, scratch
from qsostream.science.points import MAX_POINTS
from qsostream.science.variability.pairs import ROW, YEAR, Prior

MAX_PAIRS = 30_000  # beyond it, an even sample
_TICKS, _MAG_STEPS, _NOISE_STEPS = 2.0**22, 1e5, 1e10  # in a day, a magnitude and a square magnitude
_NEAR_A_YEAR = int(0.5 * YEAR * _TICKS), int(1.5 * YEAR * _TICKS)
# The top bits of a float32 number its octave, and the next ones divide it. Half octaves would blur γ by 0.03.
_QUARTERS, _SIXTEENTHS = 21, 19
_LAG_CELLS, _NOISE_CELLS, _CHANGE_CELLS = 112, 80, 384
_FIRST_LAG, _FIRST_NOISE, _FIRST_CHANGE = 4 * (127 + 9), 4 * (127 + 16), 16 * 127  # 10 s, 7e-6 mag², 1e-5 mag
_PAIRS, _LAG, _SQUARE, _NOISE = range(4)

# All 0 to start with.
LAG_SUMS = np.dtype(
    [
        ("cells", "i8", 4 * _LAG_CELLS * _NOISE_CELLS),
        ("yearly", "i8", _CHANGE_CELLS),  # a histogram of |Δm| at lags near a year
        *((name, "i8") for name in ("yearly_total", "yearly_squares", "stride")),
        ("count", "i8"),  # of the epochs that are summed, which follow
        *((name, "i8", MAX_POINTS) for name in ("times", "mags", "noises")),
    ]
)


@kernel
def _row(lag: int) -> int:
    return int(min(max((i64(f32(lag).view(np.int32)) >> _QUARTERS) - _FIRST_LAG, 0), _LAG_CELLS - 1))


@kernel
def _column(noise: int) -> int:
    return int(min(max((i64(f32(noise).view(np.int32)) >> _QUARTERS) - _FIRST_NOISE, 0), _NOISE_CELLS - 1))


@kernel
def _extent(sums: Struct) -> tuple[int, int, int, int]:
    """The ranges of the rows and of the columns that can hold any pair."""
    times, noises, count = sums["times"], sums["noises"], sums["count"]
    span = gap = times[max(count - 1, 0)] - times[0]
    least = most = noises[0]
    for k in range(1, count):
        gap, least, most = min(gap, times[k] - times[k - 1]), min(least, noises[k]), max(most, noises[k])
    return _row(gap), _row(span) + 1, _column(2 * least), _column(2 * most) + 1


@kernel
def _add_epochs(sums: Struct, first: int, sign: int) -> None:
    """Add, or take away, the pairs of each epoch from `first` on with those before it.

    A pair counts if the stride divides the sum of its two numbers. An odd one uses every epoch and lag evenly.
    """
    times, mags, noises, cells, yearly = sums["times"], sums["mags"], sums["noises"], sums["cells"], sums["yearly"]
    stride, total, squares = sums["stride"], 0, 0
    for k in range(first, sums["count"]):
        time, mag, own_noise = times[k], mags[k], noises[k]
        for j in range(index(-k % stride), index(k), index(stride)):
            lag, change, noise = time - times[j], abs(mag - mags[j]), own_noise + noises[j]
            at = 4 * (_row(lag) * _NOISE_CELLS + _column(noise))
            cells[index(at + _PAIRS)] += sign
            cells[index(at + _LAG)] += sign * lag
            cells[index(at + _SQUARE)] += sign * change * change
            cells[index(at + _NOISE)] += sign * noise
            if _NEAR_A_YEAR[0] < lag < _NEAR_A_YEAR[1]:
                cell = (i64(f32(change + 1).view(np.int32)) >> _SIXTEENTHS) - _FIRST_CHANGE
                yearly[index(min(cell, _CHANGE_CELLS - 1))] += sign
                total, squares = total + change, squares + change * change
    sums["yearly_total"] += sign * total
    sums["yearly_squares"] += sign * squares


@kernel
def _update(sums: Struct, times: Array, mags: Array, errs: Array) -> None:
    n, old = len(times), sums["count"]
    stride, kept = (n * (n - 1) // 2 // MAX_PAIRS + 1) | 1, 0
    ticks, steps, noises = scratch(n, np.int64), scratch(n, np.int64), scratch(n, np.int64)
    for k in range(n):
        ticks[k], steps[k], noises[k] = (
            times[k] * _TICKS,
            mags[k] * _MAG_STEPS + 0.5,
            errs[k] * errs[k] * _NOISE_STEPS + 1,
        )
    old_ticks, old_steps, old_noises = sums["times"], sums["mags"], sums["noises"]
    while kept < min(n, old) and (
        ticks[kept] == old_ticks[kept] and steps[kept] == old_steps[kept] and noises[kept] == old_noises[kept]
    ):
        kept += 1
    if 2 * kept * kept > old * old and stride == sums["stride"]:
        _add_epochs(sums, kept, i64(-1))
    else:  # starting again is quicker
        cells, yearly, (first_row, rows, first, last) = sums["cells"], sums["yearly"], _extent(sums)
        for row in range(first_row, rows):
            for at in range(index(4 * (row * _NOISE_CELLS + first)), index(4 * (row * _NOISE_CELLS + last))):
                cells[at] = 0
        for k in range(len(yearly)):
            yearly[k] = 0
        sums["yearly_total"] = sums["yearly_squares"] = kept = 0
    for k in range(kept, n):
        old_ticks[k], old_steps[k], old_noises[k] = ticks[k], steps[k], noises[k]
    sums["count"], sums["stride"] = n, stride
    _add_epochs(sums, kept, i64(1))


@kernel
def _prior(sums: Struct) -> Prior:
    yearly, count = sums["yearly"], 0
    for members in yearly:
        count += members
    if count < 3:
        return Prior(0.0, 0.0)
    cell = below = 0
    while 2 * (below + yearly[cell]) < count:
        below, cell = below + yearly[cell], cell + 1
    bits = (_FIRST_CHANGE + cell + (count / 2 - below) / yearly[cell]) * (1 << _SIXTEENTHS)
    variance = (sums["yearly_squares"] / count - (sums["yearly_total"] / count) ** 2) / _MAG_STEPS**2
    return Prior((i32(bits).view(np.float32) - 1) / _MAG_STEPS, 1 / variance if variance > 1e-14 else 0.0)


@kernel
def group_pairs(times: Array, mags: Array, errs: Array, sums: Struct, room: Array) -> tuple[int, Prior]:
    """As `make_pairs`, with one weighted pair for each cell. `sums` may hold any earlier light curve."""
    _update(sums, times, mags, errs)
    cells, count, pairs = sums["cells"], 0, 0
    first_row, rows, first, last = _extent(sums)
    for row in range(first_row, rows):
        for cell in range(row * _NOISE_CELLS + first, row * _NOISE_CELLS + last):
            members, slot = cells[index(4 * cell + _PAIRS)], index(count)
            room[slot], room[slot + index(ROW)] = cells[index(4 * cell + _LAG)], cells[index(4 * cell + _SQUARE)]
            room[slot + index(2 * ROW)], room[slot + index(3 * ROW)] = cells[index(4 * cell + _NOISE)], members
            count, pairs = count + (members != 0), pairs + members  # without a branch, which would be mispredicted
    for k in range(index(count)):
        each = f32(1) / room[k + index(3 * ROW)]
        room[k] = fast_log(max(room[k] * each, f32(1)) * f32(1 / _TICKS / YEAR))
        room[k + index(ROW)] *= each * f32(_MAG_STEPS**-2)
        room[k + index(2 * ROW)] *= each * f32(1 / _NOISE_STEPS)
        room[k + index(3 * ROW)] *= f32(1 / pairs)
    return count, _prior(sums)
