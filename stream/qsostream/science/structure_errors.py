"""Uncertainties on A and γ.

Pairs share epochs, so the curvature of S says little about them. This is the sandwich estimate instead:
the gradient of S is a quadratic form in the magnitudes, whose variance follows from the fitted process.
"""

import math

import numpy as np

from qsostream.science.cleaning import PHOTOMETRY_CUTS, good_epochs, judge_points
from qsostream.science.compiled import Array, f32, fast_exp, fast_log, kernel, vector_kernel
from qsostream.science.curves import Curves
from qsostream.science.pairs import YEAR, amplitude_prior, make_pairs
from qsostream.science.points import BAND_COUNT
from qsostream.science.structure import MAX_GAMMA

_MAX_EPOCHS = 128  # more are thinned: the errors are then set by the baseline, not the count
_STEEPEST_PROCESS = 0.95  # no stationary increments have γ above 1
_MEDIAN_EXCESS = 2.72  # variance of ln median |Δm| over that of ln rms, for independent Gaussian pairs


@vector_kernel
def _product(left: Array, right: Array) -> Array:
    result = np.zeros(left.shape, np.float32)
    for j in range(len(left)):
        for k in range(len(left)):
            value = left[j, k]
            for m in range(left.shape[1]):
                result[j, m] += value * right[k, m]
    return result


@kernel
def _errors(
    times: Array, errs: Array, amplitude: float, gamma: float, prior: tuple[float, float]
) -> tuple[float, float]:
    n = len(times)
    padded = (n + 63) // 64 * 64
    variance, forms = np.zeros((n, padded), np.float32), np.zeros((2, n, padded), np.float32)
    near_pairs = 0
    for j in range(n):
        for k in range(j):
            near_pairs += 0.5 < (times[j] - times[k]) / YEAR < 1.5
    pull = 2 * prior[1] * amplitude  # how the prior's gradient in ln A follows its centre
    aa, ag, gg, share = pull * amplitude, 0.0, 0.0, 2 / (n * (n - 1))
    for j in range(n):
        for k in range(j):
            lag = (times[j] - times[k]) / YEAR
            log_lag, noise = fast_log(f32(lag)), errs[j] ** 2 + errs[k] ** 2
            signal = amplitude**2 * fast_exp(f32(2 * gamma * log_lag))
            variance[j, k] = variance[k, j] = noise + amplitude**2 * fast_exp(
                f32(2 * min(gamma, _STEEPEST_PROCESS) * log_lag)
            )
            weight = 2 * share * signal / (signal + noise) ** 2
            aa, ag, gg = (
                aa + 2 * weight * signal,
                ag + 2 * weight * signal * log_lag,
                gg + 2 * weight * signal * log_lag**2,
            )
            by_median = pull * prior[0] / (2 * near_pairs * (signal + noise)) if 0.5 < lag < 1.5 else 0.0
            for axis, value in enumerate((weight + by_median, weight * log_lag)):
                forms[axis, j, k] = forms[axis, k, j] = -value
                forms[axis, j, j] += value
                forms[axis, k, k] += value
    first, second = _product(forms[0], variance), _product(forms[1], variance)
    va = (pull * prior[0]) ** 2 * (_MEDIAN_EXCESS - 1) / (2 * max(near_pairs, 1))
    cross = vg = 0.0
    for j in range(n):
        for k in range(n):
            va += first[j, k] * first[k, j] / 2
            cross += first[j, k] * second[k, j] / 2
            vg += second[j, k] * second[k, j] / 2
    determinant = max(aa * gg - ag * ag, 1e-300)
    log_error = math.sqrt(max(gg * gg * va - 2 * gg * ag * cross + ag * ag * vg, 0.0)) / determinant
    gamma_error = math.sqrt(max(ag * ag * va - 2 * aa * ag * cross + aa * aa * vg, 0.0)) / determinant
    return min(amplitude * log_error, 5.0), min(gamma_error, MAX_GAMMA)


@kernel
def structure_errors(curves: Curves, measures: Array, rules: Array) -> Array:
    """Standard errors of (A, γ) for each object and band, capped at the parameters' ranges. NaN with no fit."""
    result = np.full((len(measures), BAND_COUNT, 2), np.nan)
    for item in range(len(measures)):
        start = curves.starts[item]
        for band in range(BAND_COUNT):
            fit = measures[item, band]
            points, start = curves.points[start : start + fit["stored"]], start + fit["stored"]
            if np.isnan(fit["A"]):
                continue
            times, mags, errs = good_epochs(
                points, judge_points(points, np.int64(PHOTOMETRY_CUTS)), rules[item]
            )
            prior, stride = (
                amplitude_prior(make_pairs(times, mags, errs)[3]),
                (len(times) - 1) // _MAX_EPOCHS + 1,
            )
            errors = _errors(
                times[::stride], errs[::stride], np.float64(fit["A"]), np.float64(fit["gamma"]), prior
            )
            result[item, band, 0], result[item, band, 1] = errors
    return result
