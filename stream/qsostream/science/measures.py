"""Everything measured from a light curve, kept current as points arrive.

The measures are a function of the set of points alone, bit for bit.
"""

from typing import NamedTuple

import numpy as np

from qsostream.science.cleaning import GOOD, PHOTOMETRY_CUTS, flag_outliers, good_epochs, unflag_noisy_outliers
from qsostream.science.compiled import Array, Measures, Points, Rules, Struct, i64, kernel
from qsostream.science.curves import Curves
from qsostream.science.merging import merge_bands
from qsostream.science.photometry import coadd, largest_swing, pick_single_epoch
from qsostream.science.points import BAND_COUNT, POINT, G, R, digest_points, insert_point
from qsostream.science.random_walk import fit_random_walk
from qsostream.science.refraction import fit_slope
from qsostream.science.structure import fit_structure

MAX_POINTS = 1000  # a band keeps its newest points
MIN_FIT_EPOCHS = 3  # nights, where a survey merges visits
MERGED = BAND_COUNT  # an object has a row of measures for each band, and this one for g, r and i merged

_VALUES = (
    *("baseline", "mag", "mag_err", "single_mag", "single_err", "A", "gamma"),
    *("drw_tau", "drw_sigma", "drw_evidence", "slope", "slope_err", "swing"),
)
MEASURES = np.dtype(
    [("digest", "<u8"), ("stored", "<u2"), ("good", "<u2"), ("epochs", "<u2"), *((v, "<f4") for v in _VALUES)]
)
UNMEASURED = np.array([(0, 0, 0, 0, *[np.nan] * len(_VALUES))] * (MERGED + 1), MEASURES)
UNMEASURED.flags.writeable = False

# How a survey wants its points treated.
RULES = np.dtype(
    [
        ("min_good", "i8"),  # points that open a fit
        ("merge_nights", "?"),
        ("noon", "f8"),  # local noon as a fraction of an MJD
        ("error_floor", "f8"),
        ("min_top_airmass", "f8"),
        ("softening", "f8", BAND_COUNT),
    ]
)


@kernel
def _measure_band(points: Points, verdicts: Array, band: int, rules: Struct, out: Struct) -> None:
    times, mags, errs = good_epochs(points, verdicts, rules)
    good = 0
    for k in range(len(points)):
        good += verdicts[k] == GOOD
    out["digest"] = digest_points(points)
    out["good"] = good
    out["epochs"] = len(times)
    out["baseline"] = out["mag"] = out["mag_err"] = out["A"] = out["gamma"] = np.nan
    if good:
        out["baseline"] = times[-1] - times[0]
    _, mean_mags, mean_errs = good_epochs(points, unflag_noisy_outliers(points, verdicts), rules)
    if len(mean_mags):
        out["mag"], out["mag_err"] = coadd(mean_mags, mean_errs, rules["softening"][band])
    if good >= rules["min_good"] and len(times) >= MIN_FIT_EPOCHS:
        out["A"], out["gamma"] = fit_structure(times, mags, errs)
    if band in (G, R):
        out["swing"] = largest_swing(points, verdicts)
    if band <= G:
        out["slope"], out["slope_err"] = fit_slope(points, rules["min_top_airmass"])


@kernel
def _measure_merged(points: Points, verdicts: Array, bands: Array, rules: Struct) -> None:
    out = bands[MERGED]
    out["drw_tau"] = out["drw_sigma"] = out["drw_evidence"] = np.nan
    if not (np.isnan(bands[G]["A"]) and np.isnan(bands[R]["A"])):
        times, mags, errs = merge_bands(points, verdicts, bands, rules["noon"])
        if len(times) >= MIN_FIT_EPOCHS:
            out["drw_tau"], out["drw_sigma"], out["drw_evidence"] = fit_random_walk(times, mags, errs)


@kernel
def _advance(
    stored: Curves,
    measures: Measures,
    rules: Rules,
    arrivals: Curves,
    firsts: Array,
    wanted: Array,
    merged: Curves,
    history: Measures,
    changed: Array,
) -> None:
    points = np.empty((BAND_COUNT, MAX_POINTS), POINT)
    verdicts = np.empty((BAND_COUNT, MAX_POINTS), np.uint8)
    stale = np.empty(BAND_COUNT, np.bool_)
    for item in range(len(measures)):
        bands = measures[item]
        for band in range(BAND_COUNT):
            bands[band]["stored"], stale[band] = 0, False
        for point in stored.points[stored.starts[item] : stored.starts[item + 1]]:
            points[point["band"], bands[point["band"]]["stored"]] = point
            bands[point["band"]]["stored"] += 1
        for arrival in range(firsts[item], firsts[item + 1]):
            for point in arrivals.points[arrivals.starts[arrival] : arrivals.starts[arrival + 1]]:
                band = point["band"]
                bands[band]["stored"], news = insert_point(points[band], i64(bands[band]["stored"]), point)
                stale[band] |= news
                changed[arrival] |= news
            if not wanted[arrival]:
                continue
            for band in range(BAND_COUNT):
                in_band = points[band, : bands[band]["stored"]]
                judged = flag_outliers(in_band, i64(PHOTOMETRY_CUTS))
                for k in range(len(in_band)):
                    verdicts[band, k] = judged[k]
                if stale[band]:
                    _measure_band(in_band, judged, band, rules[item], bands[band])
                    stale[band] = False
            pick_single_epoch(points, verdicts, bands)
            _measure_merged(points, verdicts, bands, rules[item])
            for band in range(MERGED + 1):
                history[arrival, band] = bands[band]
        end = merged.starts[item]
        for band in range(BAND_COUNT):
            for k in range(bands[band]["stored"]):
                merged.points[end] = points[band, k]
                end += 1
        merged.starts[item + 1] = end


class Advance(NamedTuple):
    curves: Curves  # each object's points after its last arrival
    history: Measures  # the measures after each wanted arrival, by band
    changed: Array  # whether each arrival changed a point


def advance(
    stored: Curves, measures: Measures, rules: Rules, arrivals: Curves, firsts: Array, wanted: Array
) -> Advance:
    """Add arrivals to stored light curves in turn, measuring the changed bands after each wanted one.

    Object k owns arrivals `firsts[k]` to `firsts[k + 1]`, and its last one must be wanted.
    """
    merged = Curves(np.empty(len(stored.points) + len(arrivals.points), POINT), np.zeros_like(stored.starts))
    history = np.zeros((len(wanted), MERGED + 1), MEASURES)
    changed = np.zeros(len(wanted), bool)
    # Numba compiles again for read-only arrays, such as those that view bytes.
    stored = Curves(np.require(stored.points, requirements=("C", "W")), stored.starts)
    arrivals = Curves(np.require(arrivals.points, requirements=("C", "W")), arrivals.starts)
    _advance(stored, measures.copy(), rules, arrivals, firsts, wanted, merged, history, changed)
    return Advance(Curves(merged.points[: merged.starts[-1]], merged.starts), history, changed)


def _from_nothing(arrivals: Curves, firsts: Array, rules: Rules) -> Advance:
    count = len(firsts) - 1
    wanted = np.ones(len(arrivals.starts) - 1, bool)
    nothing = Curves(np.empty(0, POINT), np.zeros(count + 1, np.int64))
    return advance(nothing, np.tile(UNMEASURED, (count, 1)), np.resize(rules, count), arrivals, firsts, wanted)


def measure_nightly(curves: Curves, rules: Rules) -> tuple[Array, Array, Array]:
    """The measures that a stream would have had after each night, with that night's object and time."""
    owners = curves.owners
    nights = np.floor(curves.points["mjd"] - rules["noon"][0])
    order = np.lexsort((nights, owners))
    points = curves.points.take(order)
    starts = np.flatnonzero(np.diff(nights[order] + 1e6 * owners, prepend=-1))
    firsts = np.searchsorted(starts, curves.starts)
    by_night = Curves(points, np.append(starts, len(points)))
    return _from_nothing(by_night, firsts, rules).history, owners[starts], points["mjd"][starts]


def measure(curves: Curves, rules: Rules) -> Advance:
    """Measure whole light curves, whose points may come in any order. `rules` is for all or for each."""
    return _from_nothing(curves, np.arange(len(curves.starts)), rules)
