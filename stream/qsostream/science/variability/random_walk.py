"""A damped random walk, fitted in time linear in the number of epochs.

One Kalman filter runs for each cell of a grid in time scale and amplitude, all in the lanes of one
vector loop. The mean magnitude is integrated out. Summing over the grid gives the posterior and the
evidence; one extra row, with no memory, is the white noise that the walk is compared with.
"""

import math

import numpy as np

from qsostream.science.compiled import (
    Array,
    f32,
    fast_exp,
    fast_log,
    index,
    kernel,
    scratch,
    shared_kernel,
    vector_kernel,
)
from qsostream.science.variability.pairs import YEAR

_TAUS = np.geomspace(10, 10_000, 7)  # days; the prior is flat in the logarithm
_ROWS, _COLUMNS = len(_TAUS) + 1, 16
_CELLS = _ROWS * _COLUMNS
_AMPLITUDES = np.geomspace(1 / 16, 3, _COLUMNS)  # times the scatter of the data; flat in the logarithm
_RATES = np.append(1 / _TAUS, 1e9).astype(np.float32)
_LOG_TAUS, _LOG_AMPLITUDES = np.log(_TAUS), np.log(_AMPLITUDES)
_ERROR_FLOOR = 0.01  # mag; quoted errors leave out calibration
# Where each quantity's run of cells starts. They share one array, so that the compiler sees that none overlap.
_DATA, _UNIT, _EXPLAINED, _MISFIT, _CROSS, _WEIGHT, _MEMORY, _PRODUCT = (index(k * _CELLS) for k in range(8))
_STATE = 8 * _CELLS
_FACTORS = 3  # variances that share one logarithm: more could leave the range of a float32


@vector_kernel
def _log_likelihoods(gaps: Array, mags: Array, noises: Array, variances: Array, out: Array) -> None:
    # The data and a constant pass through the same filter, which gives the mean by least squares.
    state, memories = scratch(_STATE, np.float32), scratch(_ROWS * len(mags), np.float32)
    for cell in range(_STATE):
        state[cell] = cell >= _PRODUCT
    for row in range(index(_ROWS)):
        for k in range(index(len(mags))):
            memories[row * index(len(mags)) + k] = fast_exp(-gaps[k] * _RATES[row])
    for k in range(len(mags)):
        mag, noise = mags[k], noises[k]
        for row in range(_ROWS):
            memory = memories[index(row * len(mags) + k)]
            for column in range(_COLUMNS):
                state[_MEMORY + index(row * _COLUMNS + column)] = memory
        for cell in range(index(_CELLS)):
            memory = state[_MEMORY + cell]
            data, unit = memory * state[_DATA + cell], memory * state[_UNIT + cell]
            spread = variances[cell] - memory * memory * state[_EXPLAINED + cell]
            inverse = f32(1) / (spread + noise)
            data_miss, unit_miss, gain = mag - data, f32(1) - unit, spread * inverse
            state[_DATA + cell] = data + gain * data_miss
            state[_UNIT + cell] = unit + gain * unit_miss
            state[_EXPLAINED + cell] = variances[cell] - gain * noise
            state[_MISFIT + cell] += data_miss * data_miss * inverse
            state[_CROSS + cell] += data_miss * unit_miss * inverse
            state[_WEIGHT + cell] += unit_miss * unit_miss * inverse
            state[_PRODUCT + cell] *= inverse
        if k % _FACTORS == _FACTORS - 1 or k == len(mags) - 1:
            for cell in range(index(_CELLS)):
                state[_MISFIT + cell] -= fast_log(state[_PRODUCT + cell])
                state[_PRODUCT + cell] = 1
    for cell in range(index(_CELLS)):
        cross, weight = state[_CROSS + cell], state[_WEIGHT + cell]
        out[cell] = f32(-0.5) * (state[_MISFIT + cell] - cross * cross / weight + fast_log(weight))


@kernel
def _weigh(log_likelihoods: Array) -> float:
    """Turn log likelihoods into weights that sum to 1, in place, and return the log of their mean."""
    peak, total = log_likelihoods[0], 0.0
    for value in log_likelihoods:
        peak = max(peak, value)
    for cell in range(len(log_likelihoods)):
        log_likelihoods[cell] = fast_exp(log_likelihoods[cell] - peak)
    for value in log_likelihoods:
        total += value
    for cell in range(len(log_likelihoods)):
        log_likelihoods[cell] *= f32(1 / total)
    return float(peak + math.log(total / len(log_likelihoods)))


@shared_kernel
def fit_random_walk(times: Array, mags: Array, errs: Array) -> tuple[float, float, float]:
    """τ in days, the driving amplitude σ in mag/√yr, and ln of the evidence over white noise.

    τ and σ are posterior means of their logarithms. The walk's variance is σ²τ/2 (Kelly et al. 2009).
    """
    n = len(times)
    gaps, centred, noises = scratch(n, np.float32), scratch(n, np.float32), scratch(n, np.float32)
    total = weighted = squares = 0.0
    for k in range(n):
        gaps[k] = times[k] - times[max(k - 1, 0)]
        centred[k] = mags[k] - mags[n // 2]
        noises[k] = errs[k] ** 2 + _ERROR_FLOOR**2
        total += 1 / noises[k]
        weighted += centred[k] / noises[k]
        squares += centred[k] ** 2 / noises[k]
    scatter = max(squares / total - (weighted / total) ** 2, _ERROR_FLOOR**2)
    variances, cells, stretches = scratch(_CELLS, np.float32), scratch(_CELLS, np.float32), scratch(_ROWS, np.float64)
    for row in range(_ROWS):
        stretches[row] = 1
        if row < len(_TAUS):  # a walk slower than the baseline shows only part of its variance
            stretches[row] += 3 * _TAUS[row] / max(times[n - 1] - times[0], 1.0)
        for column in range(_COLUMNS):
            variances[row * _COLUMNS + column] = scatter * stretches[row] * _AMPLITUDES[column] ** 2
    _log_likelihoods(gaps, centred, noises, variances, cells)
    evidence = _weigh(cells[:-_COLUMNS]) - _weigh(cells[-_COLUMNS:])
    log_tau = log_sigma = 0.0
    for row in range(len(_TAUS)):
        row_sigma = 0.5 * (math.log(2 * scatter * stretches[row] * YEAR) - _LOG_TAUS[row])
        for column in range(_COLUMNS):
            log_tau += cells[row * _COLUMNS + column] * _LOG_TAUS[row]
            log_sigma += cells[row * _COLUMNS + column] * (row_sigma + _LOG_AMPLITUDES[column])
    return math.exp(log_tau), math.exp(log_sigma), evidence
