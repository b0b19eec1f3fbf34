"""Measures that only the catalog needs, and that cost too much to keep current after every visit."""

from typing import NamedTuple

import numpy as np

from qsostream.science.cleaning import OUTLIER, PHOTOMETRY_CUTS, flag_outliers, good_epochs
from qsostream.science.compiled import Array, Measures, Points, Rules, Struct, i64, kernel
from qsostream.science.curves import Curves
from qsostream.science.merging import merge_bands
from qsostream.science.points import BAND_COUNT, POINT, G, I, R
from qsostream.science.seeing import remove_seeing_trend
from qsostream.science.variability.changes import find_changes
from qsostream.science.variability.random_walk import fit_random_walk
from qsostream.science.variability.structure_errors import structure_errors


class BandDetails(NamedTuple):
    """By object and band, and NaN where there is no fit. The random walks are of g and r only."""

    amplitude_err: Array
    gamma_err: Array
    drw_tau: Array
    drw_sigma: Array
    drw_evidence: Array


@kernel
def _band_details(points: Points, measures: Measures, rules: Rules, out: BandDetails) -> None:
    end = 0
    for item in range(len(measures)):
        fit = measures[item]
        for band in range(BAND_COUNT):
            start, end = end, end + i64(fit["stored"][band])
            if np.isnan(fit["A"][band]):
                continue
            in_band = points[start:end]
            remove_seeing_trend(in_band)
            times, mags, errs = good_epochs(in_band, flag_outliers(in_band, i64(PHOTOMETRY_CUTS)), rules[item])
            errors = structure_errors(times, mags, errs, np.float64(fit["A"][band]), np.float64(fit["gamma"][band]))
            out.amplitude_err[item, band], out.gamma_err[item, band] = errors
            if band in (G, R):
                walk = fit_random_walk(times, mags, errs)
                out.drw_tau[item, band], out.drw_sigma[item, band], out.drw_evidence[item, band] = walk


def band_details(curves: Curves, measures: Measures, rules: Rules) -> BandDetails:
    details = BandDetails(*np.full((len(BandDetails._fields), len(measures), BAND_COUNT), np.nan))
    _band_details(curves.points.copy(), np.ascontiguousarray(measures), rules, details)
    return details


def changes_of(points: Points, measures: Struct, noon: float) -> Array:
    """Every flare, fade and change of state in one object's light curve."""
    counts = measures["stored"].copy()
    ends = np.cumsum(counts, dtype=int)
    bands = np.empty((I + 1, counts.max()), POINT)
    verdicts = np.empty(bands.shape, np.uint8)
    for band in (G, R, I):
        in_band = bands[band, : counts[band]]
        in_band.view(np.uint8)[:] = points[ends[band] - counts[band] : ends[band]].view(np.uint8)
        remove_seeing_trend(in_band)
        verdicts[band, : counts[band]] = flag_outliers(in_band, PHOTOMETRY_CUTS)
    return find_changes(merge_bands(bands, verdicts, OUTLIER, counts, measures["mag"].copy(), noon))
