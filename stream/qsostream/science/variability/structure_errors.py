"""Uncertainties on A and γ.

Pairs share epochs, so the curvature of S says little about them. This is the sandwich estimate instead:
the gradient of S is a quadratic form in the magnitudes, whose variance follows from the fitted process.

With θ = (ln A, γ), signal s = A² Δt^2γ and V = s + σ_j² + σ_k² for each of the N = n(n − 1)/2 pairs:

    ∂S/∂θ_p = const − Σ w_p Δm²,    w_A = 2s / (N V²),    w_γ = w_A ln Δt

That sum is mᵀ Q_p m, where Q_p (n × n) has −w_p off its diagonal and rows that sum to 0. If D (n × n, in mag²) holds
the expected Δm² of each pair, then for Gaussian magnitudes

    B_pq = Cov(∂S/∂θ_p, ∂S/∂θ_q) = tr(Q_p D Q_q D) / 2,    Cov(θ) = H⁻¹ B H⁻¹

where H is the expected Hessian of S. Below, Q_A and Q_γ are `by_a` and `by_g`, D is `variance`, H is (aa, ag, gg)
and B is (va, cross, vg). The prior's centre is a median of the same data, so it adds to w_A at lags near a year.
"""

import math

import numpy as np

from qsostream.science.compiled import Array, f32, fast_exp, fast_log, index, kernel, scratch, vector_kernel
from qsostream.science.variability.pairs import ROW, YEAR, Pairs, make_pairs, padded, pairs_in
from qsostream.science.variability.structure import MAX_GAMMA

_MAX_EPOCHS = 128  # more are thinned: the errors are then set by the baseline, not the count
_STEEPEST_PROCESS = 0.95  # no stationary increments have γ above 1
_HALF_A_YEAR, _A_YEAR_AND_A_HALF = np.log([0.5, 1.5], dtype=np.float32)
_MEDIAN_NOISE = 1.4  # a median wanders this much more than an rms: set by simulation; 1.65 for independent pairs


@vector_kernel
def _strength(pairs: Pairs, log_a: float, gamma: float) -> tuple[float, float]:
    """How many times the fit's variance the process has, and the share of pairs that are near a year.

    The prior is on a median, which lies below the rms, so the process is stronger than the fit says.
    """
    log_lag, square, noise, weights = pairs
    seen = expected = near = f32(0)
    for k in range(len(log_lag)):
        signal = fast_exp(f32(2 * log_a) + f32(2 * gamma) * log_lag[k])
        weight = weights[k] * signal / ((signal + noise[k]) * (signal + noise[k]))
        seen += weight * (square[k] - noise[k])
        expected += weight * signal
        near += weights[k] if (log_lag[k] > _HALF_A_YEAR) & (log_lag[k] < _A_YEAR_AND_A_HALF) else f32(0)
    return min(max(seen / (expected + 1e-300), 1.0), 3.0), near


@vector_kernel
def _fill_row(
    times: Array, noises: Array, j: int, n: int, fit: tuple[float, ...], variance: Array, by_a: Array, by_g: Array
) -> tuple[float, float, float]:
    """Row j of D, Q_A and Q_γ, with 0 in the padding beyond n, and that row's part of H."""
    level, slope, process_slope, strength, prior_weight, per_pair = fit
    aa = ag = gg = total_a = total_g = f32(0)
    time, own_noise = times[j], noises[j]
    for k in range(len(times)):
        lag, noise = f32(abs(time - times[k]) * (1 / YEAR)), own_noise + noises[k]
        is_pair = f32(1) if (k != j) & (k < n) else f32(0)
        log_lag = fast_log(max(lag, f32(1e-14)))
        signal, expected = (
            fast_exp(level + slope * log_lag),
            noise + strength * fast_exp(level + process_slope * log_lag),
        )
        weight = is_pair * per_pair * signal / ((signal + noise) * (signal + noise))
        curvature = weight * signal * strength
        aa, ag, gg = aa + curvature, ag + curvature * log_lag, gg + curvature * log_lag * log_lag
        on_a = weight + (is_pair if (lag > f32(0.5)) & (lag < f32(1.5)) else f32(0)) * prior_weight / expected
        on_g = weight * log_lag
        variance[k], by_a[k], by_g[k] = is_pair * expected, -on_a, -on_g
        total_a, total_g = total_a + on_a, total_g + on_g
    by_a[j], by_g[j] = total_a, total_g
    return aa, ag, gg


@vector_kernel
def _times_variance(rows: Array, variance: Array, n: int, size: int) -> None:
    """Multiply each row of a Q by D, in place. Numba's own `np.dot` would add a second to the first compiling."""
    sums, width = scratch(size, np.float32), index(size)
    for start in range(0, len(rows), size):
        for k in range(width):
            sums[k] = 0
        for j in range(0, n, 4):  # four at a pass, which saves loads and stores
            a, b, c, d = rows[start + j], rows[start + j + 1], rows[start + j + 2], rows[start + j + 3]
            for k in range(width):
                at = index(j) * width + k
                near = a * variance[at] + b * variance[at + width]
                sums[k] += near + c * variance[at + width + width] + d * variance[at + width + width + width]
        for k in range(width):
            rows[index(start) + k] = sums[k]


@kernel
def _traces(first: Array, second: Array, n: int, size: int) -> tuple[float, float, float]:
    va = cross = vg = 0.0
    for j in range(n):
        for k in range(n):
            here, mirror = index(j * size + k), index(k * size + j)
            va += first[here] * first[mirror]
            cross += first[here] * second[mirror]
            vg += second[here] * second[mirror]
    return va / 2, cross / 2, vg / 2


@kernel
def structure_errors(times: Array, mags: Array, errs: Array, amplitude: float, gamma: float) -> tuple[float, float]:
    """Standard errors of a fit's A (mag) and γ, from times in days, capped at the ranges of the two."""
    stride = (len(times) - 1) // _MAX_EPOCHS + 1
    n = (len(times) - 1) // stride + 1
    size = padded(n)
    days, values, sigmas = scratch(size, np.float64), scratch(size, np.float64), scratch(size, np.float64)
    noises, room = scratch(size, np.float32), scratch(4 * ROW, np.float32)
    for k in range(size):
        at = min(k, n - 1) * stride
        days[k], values[k], sigmas[k] = times[at], mags[at], errs[at]
        noises[k] = sigmas[k] * sigmas[k]
    count, prior = make_pairs(days[:n], values, sigmas, room)
    log_a, process_gamma = math.log(amplitude), min(gamma, _STEEPEST_PROCESS)
    strength, near = _strength(pairs_in(room, count), log_a, process_gamma)
    pull = 2 * prior.weight * amplitude  # how the prior's gradient in ln A follows its centre
    prior_weight = _MEDIAN_NOISE * pull * prior.centre / max(2 * near * count, 1.0)
    fit = f32(2 * log_a), f32(2 * gamma), f32(2 * process_gamma), f32(strength), f32(prior_weight), f32(2 / count)
    variance, forms = scratch(size * size, np.float32), scratch(2 * n * size, np.float32)  # rows of `size`
    aa, ag, gg = pull * amplitude, 0.0, 0.0
    for j in range(n):
        row = j * size
        parts = _fill_row(days, noises, j, n, fit, variance[row:], forms[row:], forms[n * size + row :])
        aa, ag, gg = aa + parts[0], ag + parts[1], gg + parts[2]
    for k in range(n * size, size * size):
        variance[k] = 0
    _times_variance(forms, variance, n, size)
    va, cross, vg = _traces(forms, forms[n * size :], n, size)
    determinant = max(aa * gg - ag * ag, 1e-300)
    log_error = math.sqrt(max(gg * gg * va - 2 * gg * ag * cross + ag * ag * vg, 0.0)) / determinant
    gamma_error = math.sqrt(max(ag * ag * va - 2 * aa * ag * cross + aa * aa * vg, 0.0)) / determinant
    return min(amplitude * log_error, 5.0), min(gamma_error, MAX_GAMMA)
