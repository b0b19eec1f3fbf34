"""Everything measured from a light curve, kept current as points arrive.

The measures are a function of the set of points alone, bit for bit. Counts, means, A, γ and departures use every
point. The other fits of a long band leave out its newest few, so that most arrivals find them already made.
"""

import contextlib
import logging
from typing import NamedTuple

import numpy as np

from qsostream.science.cleaning import GOOD, OUTLIER, PHOTOMETRY_CUTS, flag_outliers, good_epochs, unflag_noisy_outliers
from qsostream.science.compiled import Array, Measures, Points, Rules, Struct, i64, kernel, on_compiling
from qsostream.science.curves import Curves
from qsostream.science.merging import merge_bands
from qsostream.science.photometry import coadd, largest_swing, mean_flux, pick_single_epoch
from qsostream.science.points import BAND_COUNT, NO_MAGNITUDE, POINT, G, I, R, digest_points, insert_point
from qsostream.science.refraction import fit_slope
from qsostream.science.seeing import remove_seeing_trend
from qsostream.science.variability.changes import DEPARTURE, measure_departures
from qsostream.science.variability.random_walk import fit_random_walk
from qsostream.science.variability.shape import MIN_NIGHTS, SHAPES, measure_shape, nightly_flicker
from qsostream.science.variability.structure import fit_structure

MAX_POINTS = 1000  # a band keeps its newest points
MIN_FIT_EPOCHS = 3  # nights, where a survey merges visits
EXACT_EPOCHS = 150  # up to here, a band's fits use every point
_FITS_A_LENGTH = 40  # beyond it, they leave out less than one point in this many

_COUNTS = ("stored", "good", "outliers", "epochs", "fitted")
_BY_BAND = (
    *("baseline", "mag", "mag_err", "single_mag", "single_err", "seeing_slope"),
    *("A", "gamma", "slope", "slope_err", "swing", "fitted_mag"),
)
_MERGED = ("drw_tau", "drw_sigma", "drw_evidence")  # of g, r and i together, as are the shape and the departures
MEASURES = np.dtype(
    [
        *((name, "<u8", BAND_COUNT) for name in ("digest", "fitted_digest")),
        *((name, "<f4", BAND_COUNT) for name in _BY_BAND),
        *((name, "<f4") for name in _MERGED),
        ("shape", [(name, "<f4") for name in SHAPES]),
        *((name, "<u2", BAND_COUNT) for name in _COUNTS),
        ("quick", DEPARTURE),
        ("slow", DEPARTURE),
    ]
)
UNMEASURED = np.zeros(1, MEASURES)
UNMEASURED[[*_BY_BAND, *_MERGED]] = UNMEASURED["shape"] = np.nan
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


class _Bands(NamedTuple):
    """Room for one object, with a row a band."""

    points: Points
    corrected: Points  # for the seeing
    verdicts: Array
    fitted_verdicts: Array  # of the points that the fits use, judged without the rest


@kernel
def _mean_magnitude(points: Points, verdicts: Array, band: int, rules: Struct) -> tuple[float, float]:
    for point in points:
        if point["flags"] & PHOTOMETRY_CUTS == NO_MAGNITUDE:
            return mean_flux(points)
    _, mags, errs = good_epochs(points, unflag_noisy_outliers(points, verdicts), rules)
    return coadd(mags, errs, rules["softening"][band]) if len(mags) else (np.nan, np.nan)


@kernel
def _flag_into(points: Points, verdicts: Array) -> None:
    flagged = flag_outliers(points, i64(PHOTOMETRY_CUTS))
    for k in range(len(points)):
        verdicts[k] = flagged[k]


@kernel
def _measure_band(bands: _Bands, band: int, is_stale: bool, rules: Struct, out: Struct) -> bool:
    """Flag a band's outliers, and measure it if it is stale. Returns whether its fits were made anew."""
    count = i64(out["stored"][band])
    points, verdicts = bands.corrected[band, :count], bands.verdicts[band, :count]
    for k in range(count):
        points[k] = bands.points[band, k]
    seeing_slope = remove_seeing_trend(points)
    _flag_into(points, verdicts)
    if not is_stale:
        return False
    times, mags, errs = good_epochs(points, verdicts, rules)
    good = outliers = 0
    for verdict in verdicts:
        good += verdict == GOOD
        outliers += verdict == OUTLIER
    digest = out["digest"][band] = digest_points(bands.points[band, :count])
    out["good"][band], out["outliers"][band], out["epochs"][band] = good, outliers, len(times)
    out["baseline"][band] = times[-1] - times[0] if good else np.nan
    out["seeing_slope"][band] = seeing_slope
    mean, out["mag_err"][band] = _mean_magnitude(points, verdicts, band, rules)
    out["mag"][band] = mean
    out["A"][band] = out["gamma"][band] = np.nan
    if good >= rules["min_good"] and len(times) >= MIN_FIT_EPOCHS:
        out["A"][band], out["gamma"][band] = fit_structure(times, mags, errs)
    if len(times) > EXACT_EPOCHS:
        points = points[: count - count % (count // _FITS_A_LENGTH + 1)]
    if len(points) < count or seeing_slope != 0:
        digest = digest_points(points)
    if digest == out["fitted_digest"][band]:
        return False
    if len(points) < count:
        verdicts = flag_outliers(points, i64(PHOTOMETRY_CUTS))
        mean = _mean_magnitude(points, verdicts, band, rules)[0]
    out["fitted"][band], out["fitted_digest"][band], out["fitted_mag"][band] = len(points), digest, mean
    if band in (G, R):
        out["swing"][band] = largest_swing(points, verdicts)
    if band <= G:
        out["slope"][band], out["slope_err"][band] = fit_slope(points, rules["min_top_airmass"])
    return True


@kernel
def _measure_merged(bands: _Bands, refit: bool, rules: Struct, unmeasured: Struct, out: Struct) -> None:
    points, noon = bands.corrected, rules["noon"]
    has_fit = not (np.isnan(out["A"][G]) and np.isnan(out["A"][R]))
    nights = merge_bands(points, bands.verdicts, i64(OUTLIER), out["stored"], out["mag"], noon)
    measure_departures(nights, len(nights.times), out["quick"], out["slow"])
    if not refit:
        return
    verdicts, counts, means = bands.verdicts, out["fitted"], out["fitted_mag"]
    if counts[G] < out["stored"][G] or counts[R] < out["stored"][R] or counts[I] < out["stored"][I]:
        verdicts = bands.fitted_verdicts
        for band in range(G, I + 1):
            _flag_into(points[band, : counts[band]], verdicts[band])
        nights = merge_bands(points, verdicts, i64(OUTLIER), counts, means, noon)
    out["shape"] = unmeasured["shape"]
    if has_fit and len(nights.times) >= MIN_NIGHTS:
        measure_shape(nights, out["shape"])
        out["shape"]["nightly_flicker"] = nightly_flicker(points, verdicts, counts)
    out["drw_tau"] = out["drw_sigma"] = out["drw_evidence"] = np.nan
    if has_fit:
        nights = merge_bands(points, verdicts, i64(GOOD), counts, means, noon)
        if len(nights.times) >= MIN_FIT_EPOCHS:
            out["drw_tau"], out["drw_sigma"], out["drw_evidence"] = fit_random_walk(
                nights.times, nights.mags, nights.errs
            )


@kernel
def _advance(
    stored: Curves,
    measures: Measures,
    rules: Rules,
    arrivals: Curves,
    firsts: Array,
    wanted: Array,
    bands: _Bands,
    unmeasured: Measures,
    result: "Advance",
) -> None:
    stale, flagged = np.empty(BAND_COUNT, np.uint8), np.empty(BAND_COUNT, np.uint8)
    for item in range(len(measures)):
        out = measures[item]
        counts = out["stored"]
        for band in range(BAND_COUNT):
            counts[band] = stale[band] = flagged[band] = 0
        for point in stored.points[stored.starts[item] : stored.starts[item + 1]]:
            band = point["band"]
            bands.points[band, counts[band]] = point
            counts[band] += 1
            stale[band] = out["fitted"][band] == 0  # as it is in a state of an earlier format
        for arrival in range(firsts[item], firsts[item + 1]):
            for point in arrivals.points[arrivals.starts[arrival] : arrivals.starts[arrival + 1]]:
                band = point["band"]
                counts[band], news = insert_point(bands.points[band], i64(counts[band]), point)
                stale[band] |= news
                result.changed[arrival] |= news
            if not wanted[arrival]:
                continue
            refit = i64(0)
            for band in range(BAND_COUNT):
                if counts[band] and (stale[band] or not flagged[band]):
                    refit |= _measure_band(bands, band, stale[band] != 0, rules[item], out) and G <= band <= I
                    stale[band], flagged[band] = 0, 1
            pick_single_epoch(bands.corrected, bands.verdicts, out)
            _measure_merged(bands, refit != 0, rules[item], unmeasured[0], out)
            result.history[arrival] = out
        end = result.curves.starts[item]
        for band in range(BAND_COUNT):
            for k in range(counts[band]):
                result.curves.points[end] = bands.points[band, k]
                end += 1
        result.curves.starts[item + 1] = end


def _is_loaded() -> bool:
    return bool(getattr(_advance, "signatures", ()))


def _say_compiling() -> None:
    logging.getLogger(__name__).warning("compiling the kernels, which takes most of a minute, once")


class Advance(NamedTuple):
    curves: Curves  # each object's points after its last arrival
    history: Measures  # the measures after each wanted arrival
    changed: Array  # whether each arrival changed a point


def advance(
    stored: Curves, measures: Measures, rules: Rules, arrivals: Curves, firsts: Array, wanted: Array
) -> Advance:
    """Add arrivals to stored light curves in turn, measuring the changed bands after each wanted one.

    Object k owns arrivals `firsts[k]` to `firsts[k + 1]`, and its last one must be wanted.
    """
    merged = Curves(np.empty(len(stored.points) + len(arrivals.points), POINT), np.zeros_like(stored.starts))
    history = np.zeros(len(wanted), MEASURES)
    changed = np.zeros(len(wanted), bool)
    # Numba compiles again for read-only arrays, such as those that view bytes.
    stored = Curves(np.require(stored.points, requirements=("C", "W")), stored.starts)
    arrivals = Curves(np.require(arrivals.points, requirements=("C", "W")), arrivals.starts)
    room = (BAND_COUNT, MAX_POINTS)
    bands = _Bands(np.empty(room, POINT), np.empty(room, POINT), np.empty(room, np.uint8), np.empty(room, np.uint8))
    result = Advance(merged, history, changed)
    with contextlib.nullcontext() if _is_loaded() else on_compiling("_advance", _say_compiling):
        _advance(stored, measures.copy(), rules, arrivals, firsts, wanted, bands, UNMEASURED, result)
    return Advance(Curves(merged.points[: merged.starts[-1]], merged.starts), history, changed)


def _from_nothing(arrivals: Curves, firsts: Array, rules: Rules) -> Advance:
    count = len(firsts) - 1
    wanted = np.ones(len(arrivals.starts) - 1, bool)
    nothing = Curves(np.empty(0, POINT), np.zeros(count + 1, np.int64))
    return advance(nothing, UNMEASURED.repeat(count), np.resize(rules, count), arrivals, firsts, wanted)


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
