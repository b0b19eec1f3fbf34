import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.stats import skew

import reference
from qsostream.science.cleaning import GOOD
from qsostream.science.curves import Curves
from qsostream.science.measures import UNMEASURED, advance, measure
from qsostream.science.photometry import largest_swing
from qsostream.science.points import G
from qsostream.science.seeing import remove_seeing_trend
from qsostream.science.statistics import median
from qsostream.surveys.profile import load_survey
from support import Memory, assert_same_catalog, measured, points, random_walk, visits, ztf_quasar


@given(st.lists(st.integers(0, 9), min_size=1, max_size=30))
def test_the_median_is_numpys(values):
    assert median(np.array(values, float)) == np.median(values)


@given(st.dictionaries(st.integers(0, 400), st.integers(0, 20), min_size=1, max_size=30))
def test_the_swing_is_the_largest_between_any_two_pairs_of_points(drawn):
    times, mags = np.array([(54_000 + day, 19 + step / 10) for day, step in sorted(drawn.items())]).T
    pairs = [(times[k - 1], times[k], min(mags[k - 1 : k + 1]), max(mags[k - 1 : k + 1])) for k in range(1, len(times))]
    swings = [
        max(late[2] - early[3], early[2] - late[3]) - 0.12
        for k, late in enumerate(pairs)
        for early in pairs[:k]
        if late[1] - early[0] <= 100
    ]
    assert largest_swing(points(times, mags), np.full(len(times), GOOD, np.uint8)) == pytest.approx(
        max([0, *swings]), abs=1e-5
    )


def test_shapes_tell_a_trend_from_dips():
    times = 54_000.3 + 5 * np.arange(60)
    trend = measured(points(times, np.linspace(19, 19.5, 60)))["shape"]
    assert (trend["trend"], trend["crossings"]) == pytest.approx((1, 1), abs=0.01)
    mags = 19 + 0.8 * (np.arange(60) % 10 == 3)
    dips = measured(points(times, mags))["shape"]
    assert dips["raw_skew"] == pytest.approx(skew(mags), abs=0.01)
    assert dips["roughness"] > 1 > 0.2 > trend["roughness"]


def test_a_long_bands_fit_is_near_that_of_all_its_points():
    rng = np.random.default_rng(0)
    times = np.sort(54_000 + 2000 * rng.random(299))
    mags = np.round(19 + random_walk(rng, times, 0.15) + rng.normal(0, 0.03, 299), 3)
    found = measured(points(times, mags))
    value = reference.objective(times, mags, np.full(299, 0.03))
    amplitude, gamma = minimize(lambda guess: value(*guess), [0.1, 0.4], method="Nelder-Mead").x
    assert found["fitted"][G] < found["good"][G] == 299
    assert found["A"][G] == pytest.approx(amplitude, rel=0.02)
    assert found["gamma"][G] == pytest.approx(gamma, abs=0.02)


def test_a_long_light_curve_is_measured_the_same_in_any_order():
    records = visits("a", *ztf_quasar(days=1390))
    shuffled = [records[k] for k in np.random.default_rng(0).permutation(len(records))]
    assert_same_catalog(Memory(shuffled, 7).catalog(), Memory(records, catch_up=True).catalog())


@pytest.mark.parametrize("days", [3, 300, 3000])
@pytest.mark.parametrize("shuffled", [False, True])
def test_measures_kept_current_are_those_made_from_nothing(days, shuffled):
    """With outliers, and past the most points that a band keeps."""
    rng, rules = np.random.default_rng(days), load_survey("sdss").rules
    times = np.sort(54_000 + days * rng.random(1100))
    curve = points(times, 19 + random_walk(rng, times) + 0.12 * rng.standard_t(3, 1100).clip(-9, 9))
    curve = curve[rng.permutation(1100)] if shuffled else curve
    nothing, singly = Curves(curve[:0], np.array([0, 0])), Curves(curve, np.arange(1101))
    history = advance(nothing, UNMEASURED.copy(), rules, singly, np.array([0, 1100]), np.ones(1100, bool)).history
    for count in (12, 149, 153, 420, 1000, 1001, 1100):
        at_once = measure(Curves(curve[:count], np.array([0, count])), rules).history
        assert history[count - 1].tobytes() == at_once.tobytes()


@pytest.mark.parametrize("slope", [0, -0.3])
def test_a_host_that_follows_the_seeing_is_steadied(slope):
    rng = np.random.default_rng(0)
    seeing = rng.uniform(0.7, 1.6, 80)
    band = points(61_000 + np.arange(80.0), 19 + slope * (seeing - 1) + rng.normal(0, 0.01, 80))
    band["seeing"] = np.rint(50 * seeing)
    assert remove_seeing_trend(band) == pytest.approx(slope, abs=0.02)
    assert np.std(band["mag"] / 1e6) < 0.013
