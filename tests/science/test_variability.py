import numpy as np
import pytest
from scipy.special import logsumexp

import reference
from qsostream.science.compiled import fast_exp, fast_log
from qsostream.science.variability import random_walk as walk
from qsostream.science.variability.lag_sums import LAG_SUMS
from qsostream.science.variability.pairs import ROW, make_pairs
from qsostream.science.variability.random_walk import fit_random_walk
from qsostream.science.variability.structure import fit_structure
from qsostream.science.variability.structure_errors import structure_errors
from support import fit, random_walk, seasons


def light_curve(rng, count, years, sigma):
    times, errs = seasons(rng, count, years), rng.uniform(0.01, 0.06, count)
    return times, np.round(19 + random_walk(rng, times, sigma) + errs * rng.standard_t(5, count), 3), errs


def test_fast_exp_and_log_keep_their_stated_error():
    powers = np.linspace(-70, 70, 2001, dtype=np.float32)
    assert max(abs(fast_exp(x) / np.exp(float(x)) - 1) for x in powers) < 1e-5
    assert max(abs(fast_log(x) - np.log(float(x))) for x in np.exp(powers)) < 1e-5


@pytest.mark.parametrize("years", [1, 8])
@pytest.mark.parametrize("sigma", [0, 0.2, 1])
def test_the_fit_reaches_the_minimum_that_scipy_finds(years, sigma):
    rng = np.random.default_rng([years, int(10 * sigma)])
    for count in (10, 11, 16, 17, 30, 64, 65):
        curve = light_curve(rng, count, years, sigma)
        value, (amplitude, gamma) = reference.objective(*curve), fit(*curve)
        assert value(amplitude, gamma) - reference.minimum(value) < 1e-4
        assert 0.99e-4 < amplitude < 5.01
        assert 0 <= gamma <= 2


@pytest.mark.parametrize("count", range(10, 40, 3))
def test_the_prior_is_the_median_and_variance_near_a_year(count):
    times, mags, errs = light_curve(np.random.default_rng(count), count, 3, 0.2)
    j, k = np.triu_indices(count, 1)
    near = np.abs(mags[k] - mags[j])[np.abs((times[k] - times[j]) / 365.25 - 1) < 0.5]
    _, prior = make_pairs(times, mags, errs, np.empty(4 * ROW, np.float32))
    assert prior == pytest.approx((np.median(near), 1 / near.var()), rel=1e-4)


def test_a_constant_source_has_no_prior_and_the_least_amplitude():
    times = seasons(np.random.default_rng(0))
    assert fit(times, np.full(60, 19.0), np.full(60, 0.02))[0] == pytest.approx(1e-4, abs=1e-4)


@pytest.mark.parametrize(("count", "years"), [(151, 8), (600, 8), (300, 1)])
def test_sums_by_lag_serve_a_long_light_curve(count, years):
    curve = light_curve(np.random.default_rng(1), count, years, 0.2)
    value = reference.objective(*curve)
    assert value(*fit(*curve)) - reference.minimum(value) < 1e-3


def test_sums_that_held_other_epochs_give_the_fit_from_nothing():
    rng, sums = np.random.default_rng(5), np.zeros(1, LAG_SUMS)[0]
    times, mags, errs = light_curve(rng, 500, 8, 0.2)
    for count in (160, 161, 170, 165, 244, 246, 500, 499, 200, 201):
        mags[count - rng.integers(1, 40)] += 0.1
        errs[count - rng.integers(1, 40)] *= 3
        curve = times[:count], mags[:count], errs[:count]
        assert fit_structure(*curve, sums) == fit(*curve)


@pytest.mark.parametrize(("count", "years"), [(60, 8), (25, 4)])
def test_errors_match_the_scatter_between_simulated_light_curves(count, years):
    rng = np.random.default_rng(2)
    times, errs = seasons(rng, count, years), np.full(count, 0.03)
    curves = [19 + random_walk(rng, times, 0.2, 1000) + rng.normal(0, errs) for _ in range(400)]
    fits = np.array([fit(times, mags, errs) for mags in curves])
    errors = [structure_errors(times, mags, errs, *found) for mags, found in zip(curves, fits, strict=True)]
    assert np.median(errors, axis=0) / fits.std(axis=0) == pytest.approx([1, 1], abs=0.25)


def test_the_walks_evidence_is_that_of_dense_algebra():
    times, mags, errs = light_curve(np.random.default_rng(3), 40, 8, 0.1)
    noises = errs**2 + 0.01**2
    scatter = np.average((mags - np.average(mags, weights=1 / noises)) ** 2, weights=1 / noises)

    def evidence(cells):
        logs = [reference.walk_log_likelihood(times, mags - 19, noises, *cell) for cell in cells]
        return logsumexp(logs) - np.log(len(cells))

    red = [(scatter * (1 + 3 * tau / np.ptp(times)) * size**2, tau) for tau in walk._TAUS for size in walk._AMPLITUDES]
    white = [(scatter * size**2, 1e-9) for size in walk._AMPLITUDES]
    assert fit_random_walk(times, mags, errs)[2] == pytest.approx(evidence(red) - evidence(white), abs=0.01)


def test_the_walk_recovers_its_amplitude_and_tells_itself_from_white_noise():
    rng = np.random.default_rng(4)
    times, errs = seasons(rng), np.full(60, 0.02)
    red = np.array(
        [fit_random_walk(times, 19 + random_walk(rng, times) + rng.normal(0, errs), errs) for _ in range(100)]
    )
    white = np.array([fit_random_walk(times, rng.normal(19, 0.1, 60), errs) for _ in range(100)])
    assert np.median(red[:, 1]) == pytest.approx(0.2, rel=0.1)
    assert 200 < np.median(red[:, 0]) < 900
    assert white[:, 2].max() < 0 < red[:, 2].min()
