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

from qsostream.science.compiled import Array, f32, fast_exp, fast_log, kernel
from qsostream.science.variability.pairs import YEAR, Prior, amplitude_prior, make_pairs
from qsostream.science.variability.structure import MAX_GAMMA

_MAX_EPOCHS = 128  # more are thinned: the errors are then set by the baseline, not the count
_STEEPEST_PROCESS = 0.95  # no stationary increments have γ above 1
_MEDIAN_NOISE = 1.4  # a median wanders this much more than an rms: set by simulation; 1.65 for independent pairs


@kernel
def _power_law(lag: float, amplitude: float, gamma: float) -> float:
    return float(amplitude**2 * fast_exp(f32(2 * gamma) * fast_log(f32(lag * (1 / YEAR)))))


@kernel
def _errors(
    times: Array, mags: Array, errs: Array, amplitude: float, gamma: float, prior: Prior
) -> tuple[float, float]:
    n = len(times)
    process_gamma = min(gamma, _STEEPEST_PROCESS)
    # Each pair's variance, and the matrices of the two quadratic forms.
    variance = np.zeros((n, n))
    by_a = np.zeros((n, n))
    by_g = np.zeros((n, n))
    near_pairs, seen, expected = 0, 0.0, 1e-300
    for j in range(n):
        for k in range(j):
            near_pairs += 0.5 * YEAR < times[j] - times[k] < 1.5 * YEAR
            signal = _power_law(times[j] - times[k], amplitude, process_gamma)
            noise = errs[j] ** 2 + errs[k] ** 2
            variance[j, k] = signal
            weight = signal / (signal + noise) ** 2
            seen += weight * ((mags[j] - mags[k]) ** 2 - noise)
            expected += weight * signal
    # The prior is on a median, which lies below the rms, so the process is stronger than the fit says.
    strength = min(max(seen / expected, 1.0), 3.0)
    pull = 2 * prior.weight * amplitude  # how the prior's gradient in ln A follows its centre
    aa, ag, gg = pull * amplitude, 0.0, 0.0
    for j in range(n):
        for k in range(j):
            lag, noise = times[j] - times[k], errs[j] ** 2 + errs[k] ** 2
            log_lag = fast_log(f32(lag * (1 / YEAR)))
            signal = variance[j, k] if gamma == process_gamma else _power_law(lag, amplitude, gamma)
            variance[j, k] = variance[k, j] = noise + strength * variance[j, k]
            weight = 4 * signal / (n * (n - 1) * (signal + noise) ** 2)
            curvature = 2 * weight * signal * strength
            aa += curvature
            ag += curvature * log_lag
            gg += curvature * log_lag**2
            by_g[j, k] = by_g[k, j] = -weight * log_lag
            if 0.5 * YEAR < lag < 1.5 * YEAR:
                weight += _MEDIAN_NOISE * pull * prior.centre / (2 * near_pairs * variance[j, k])
            by_a[j, k] = by_a[k, j] = -weight
    for j in range(n):
        total_a = total_g = 0.0
        for k in range(n):
            total_a += by_a[j, k]
            total_g += by_g[j, k]
        by_a[j, j], by_g[j, j] = -total_a, -total_g
    first, second = np.dot(by_a, variance), np.dot(by_g, variance)
    va = cross = vg = 0.0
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
def structure_errors(times: Array, mags: Array, errs: Array, amplitude: float, gamma: float) -> tuple[float, float]:
    """Standard errors of a fit's A (mag) and γ, from times in days, capped at the ranges of the two."""
    prior = amplitude_prior(make_pairs(times, mags, errs).yearly_change)
    stride = (len(times) - 1) // _MAX_EPOCHS + 1
    return _errors(times[::stride], mags[::stride], errs[::stride], amplitude, gamma, prior)
