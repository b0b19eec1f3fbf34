import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import reference
from qsostream.science.cleaning import EXCLUDED, GOOD, PHOTOMETRY_CUTS, flag_outliers, usable
from qsostream.science.points import HIGH_AIRMASS, G
from qsostream.surveys.profile import load_survey
from support import measured, points


@given(st.dictionaries(st.integers(0, 300), st.integers(0, 16), min_size=1, max_size=40))
def test_outliers_are_those_of_a_plain_running_median(drawn):
    # Half days and steps of 0.05 mag land exactly on the edges of the window and of the limit.
    times, mags = np.array([(54_000 + t / 2, round(19 + m * 0.05, 2)) for t, m in sorted(drawn.items())]).T
    kept = flag_outliers(points(times, mags), PHOTOMETRY_CUTS) == GOOD
    assert kept.tolist() == reference.kept_by_running_median(times, mags).tolist()


def test_cut_points_do_not_vote_in_the_median():
    curve = points([54000, 54001, 54002], [19, 20, 20], flags=[0, HIGH_AIRMASS, HIGH_AIRMASS])
    assert flag_outliers(curve, PHOTOMETRY_CUTS).tolist() == [GOOD, EXCLUDED, EXCLUDED]


def test_sentinels_are_unusable():
    rows = [(54000, 19, 0.1), (0.002, 19, 0.1), (54000, 99.99, 0.1), (54000, -99.99, 0.1), (54000, 19, 99.999)]
    rows += [(54000, 19, 0), (54000, np.nan, 0.1), (np.inf, 19, 0.1)]
    assert usable(*np.transpose(rows)).tolist() == [True] + [False] * 7


def test_the_tenth_good_point_opens_the_fit():
    times = 54_000 + np.arange(11.0)
    mags = np.append(25, 19 + 0.01 * np.arange(10))
    assert np.isnan(measured(points(times[:10], mags[:10]))["A"][G])
    assert np.isfinite(measured(points(times, mags))["A"][G])


def test_a_night_of_visits_is_one_epoch_but_each_counts_towards_the_ten():
    times = 61_000.1 + np.repeat(np.arange(4), 3) + np.tile([0, 0.05, 0.1], 4)
    fit = measured(points(times, np.repeat([19, 19.1, 19.05, 19.2], 3)), load_survey("rubin"))
    assert (fit["good"][G], fit["epochs"][G]) == (12, 4)
    assert np.isfinite(fit["A"][G])


def test_a_crowded_window_gives_the_verdicts_of_a_plain_running_median():
    rng = np.random.default_rng(0)
    times, mags = np.sort(54_000 + 60 * rng.random(700)), np.round(rng.normal(19, 0.2, 700), 2)
    kept = flag_outliers(points(times, mags), PHOTOMETRY_CUTS) == GOOD
    assert kept.tolist() == reference.kept_by_running_median(times, mags).tolist()
