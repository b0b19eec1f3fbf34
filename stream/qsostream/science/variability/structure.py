"""The power-law structure function A Δt^γ, fitted by minimising Equation 8 of Peters et al. (2015).

Newton's method runs in (ln A, γ). Its starts come from the data alone: S can have two minima or
a flat floor, so starting from the last optimum would make the answer depend on arrival order.
"""

import math
from typing import NamedTuple

import numpy as np

from qsostream.science.compiled import Array, Struct, f32, fast_exp, fast_log, kernel, scratch, vector_kernel
from qsostream.science.variability.lag_sums import group_pairs
from qsostream.science.variability.pairs import EXACT_EPOCHS, ROW, Pairs, Prior, make_pairs, pairs_in

MIN_LOG_A, MAX_LOG_A = math.log(1e-4), math.log(5.0)
MAX_GAMMA = 2.0
_USUAL_GAMMA = 0.4  # of a quasar
_CONVERGED = 2e-6  # predicted gain in S
_CLOSE, _SHORT_STEP = 1e-3, 0.06  # a Newton step of less gain and length than these needs no check
_MAX_STEP = 1.5  # in ln A or in 2γ
_SHARP = 0.25  # curvature along γ above which no second minimum turns up


class Surface(NamedTuple):
    """S, with its gradient and Hessian in (ln A, γ)."""

    value: float
    by_a: float
    by_g: float
    aa: float
    ag: float
    gg: float


@vector_kernel
def _pair_sums(pairs: Pairs, level: float, slope: float) -> tuple[float, ...]:
    """With V = exp(level + slope ln Δt) + noise: the mean of ln V + Δm²/V, and its derivatives in level and slope."""
    log_lag, square, noise, weights = pairs
    value = first = first_lag = second = second_lag = second_lag2 = f32(0)
    for k in range(len(log_lag)):
        lag, weight = log_lag[k], weights[k]
        signal = fast_exp(level + slope * lag)
        variance = signal + noise[k]
        inverse = f32(1) / variance
        share, ratio = signal * inverse, square[k] * inverse
        weighted = weight * share
        gradient = weighted - weighted * ratio
        curvature = gradient + weighted * share * (ratio + ratio - f32(1))
        value += weight * (fast_log(variance) + ratio)
        first += gradient
        first_lag += gradient * lag
        second += curvature
        second_lag += curvature * lag
        second_lag2 += curvature * lag * lag
    return value, first, first_lag, second, second_lag, second_lag2


@kernel
def _surface(pairs: Pairs, prior: Prior, log_a: float, gamma: float) -> Surface:
    """S = mean[ln V + Δm²/V] + (A − Â)²/σ_A², where V = (A Δt^γ)² + σ_j² + σ_k²."""
    value, by_a, by_g, aa, ag, gg = _pair_sums(pairs, f32(2 * log_a), f32(2 * gamma))
    amplitude = math.exp(log_a)
    centre, weight = prior
    return Surface(
        value + weight * (amplitude - centre) ** 2,
        2 * by_a + 2 * weight * amplitude * (amplitude - centre),
        2 * by_g,
        4 * aa + 2 * weight * amplitude * (2 * amplitude - centre),
        4 * ag,
        4 * gg,
    )


@kernel
def _newton_step(surface: Surface, log_a: float, gamma: float) -> tuple[float, float]:
    """A descent step that slides along any bound that it is pressed against."""
    _, by_a, by_g, aa, ag, gg = surface
    # |H| = sqrt(H²) is Newton's matrix where S is convex, and points downhill where it is not.
    determinant = abs(aa * gg - ag * ag)
    norm = math.sqrt(aa * aa + 2 * ag * ag + gg * gg + 2 * determinant) + 1e-30
    top = (aa * aa + ag * ag + determinant) / norm + 1e-12
    cross = ag * (aa + gg) / norm
    bottom = (gg * gg + ag * ag + determinant) / norm + 1e-12
    scale = 1 / max(top * bottom - cross * cross, 1e-30)
    step_a = (cross * by_g - bottom * by_a) * scale
    step_g = (cross * by_a - top * by_g) * scale
    side_a = int(log_a >= MAX_LOG_A) - int(log_a <= MIN_LOG_A)
    side_g = int(gamma >= MAX_GAMMA) - int(gamma <= 0)
    if side_a * step_a > 0 or side_g * step_g > 0:
        held_a = side_a * by_a < 0 or (side_a * step_a > 0 and side_g * by_g >= 0)
        held_g = side_g * by_g < 0 or not held_a
        step_a = 0.0 if held_a else -by_a / (abs(aa) + 1e-12)
        step_g = 0.0 if held_g else -by_g / (abs(gg) + 1e-12)
    return step_a, step_g


@kernel
def _reach(value: float, step: float, low: float, high: float) -> float:
    """The fraction of a step that stays within bounds, overshooting by a hair so as to land on them."""
    room = (high if step > 0 else low) - value
    return room / step + 1e-9 if abs(step) > abs(room) > 0 else 1.0


@kernel
def _descend(pairs: Pairs, prior: Prior, log_a: float, gamma: float) -> tuple[float, float, float, Surface]:
    """Where it ends, S there, and the last surface that it saw."""
    surface = _surface(pairs, prior, log_a, gamma)
    for _ in range(40):
        step_a, step_g = _newton_step(surface, log_a, gamma)
        gain = -(step_a * surface.by_a + step_g * surface.by_g) / 2
        size = max(abs(step_a), 2 * abs(step_g)) + 1e-30
        reach = min(_reach(log_a, step_a, MIN_LOG_A, MAX_LOG_A), _reach(gamma, step_g, 0.0, MAX_GAMMA))
        length = min(_MAX_STEP / size, reach)
        while True:
            next_a = min(max(log_a + length * step_a, MIN_LOG_A), MAX_LOG_A)
            next_g = min(max(gamma + length * step_g, 0.0), MAX_GAMMA)
            if length == 1 and (gain < _CONVERGED or (gain < _CLOSE and size < _SHORT_STEP)):
                return next_a, next_g, surface.value - gain, surface
            if gain < _CONVERGED:
                return log_a, gamma, surface.value, surface
            trial = _surface(pairs, prior, next_a, next_g)
            if trial.value <= surface.value + 1e-6:
                break
            length *= 0.3
            if not gain * length > _CONVERGED / 10:
                return log_a, gamma, surface.value, surface
        log_a, gamma, surface = next_a, next_g, trial
    return log_a, gamma, surface.value, surface


@vector_kernel
def _means(pairs: Pairs) -> tuple[float, float, float]:
    log_lag, square, noise, weight = pairs
    lag = squares = noises = f32(0)
    for k in range(len(log_lag)):
        lag += weight[k] * fast_exp(log_lag[k])
        squares += weight[k] * square[k]
        noises += weight[k] * noise[k]
    return lag, squares, noises


@kernel
def fit_structure(times: Array, mags: Array, errs: Array, sums: Struct) -> tuple[float, float]:
    """A and γ from two or more epochs at distinct times. `sums` is a LAG_SUMS, which a long light curve reuses."""
    room = scratch(4 * ROW, np.float32)
    if len(times) <= EXACT_EPOCHS:
        count, prior = make_pairs(times, mags, errs, room)
    else:
        count, prior = group_pairs(times, mags, errs, sums, room)
    pairs = pairs_in(room, count)
    lag, mean_square, mean_noise = _means(pairs)
    excess = 0.5 * math.log(max(mean_square - mean_noise, 0.05 * mean_square, 1e-8))
    best_a, best_g, best = 0.0, 0.0, np.inf
    for start in (_USUAL_GAMMA, MAX_GAMMA, 0.0):
        log_a = excess - start * math.log(lag)
        if prior.weight > 0:
            log_a = (log_a + math.log(max(prior.centre, 1e-4))) / 2
        log_a, gamma, value, surface = _descend(pairs, prior, min(max(log_a, MIN_LOG_A), MAX_LOG_A), start)
        if value < best - _CONVERGED:
            best_a, best_g, best = log_a, gamma, value
        if start == _USUAL_GAMMA and surface.aa > 0 and surface.gg - surface.ag**2 / surface.aa > _SHARP:
            break
    return math.exp(best_a), best_g
