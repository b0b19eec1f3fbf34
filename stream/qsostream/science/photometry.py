"""Mean and single-epoch magnitudes."""

import math

import numpy as np

from qsostream.science.cleaning import GOOD
from qsostream.science.compiled import Array, f32, fast_exp, kernel, vector_kernel
from qsostream.science.points import BAND_COUNT, MAG_STEPS, R

EXTINCTION = np.array([5.155, 3.793, 2.751, 2.086, 1.479])  # A / E(B-V) in ugriz, Schlegel et al. (1998)
SDSS_SOFTENING = np.array([1.4e-10, 0.9e-10, 1.2e-10, 1.8e-10, 7.4e-10])  # asinh b, in maggies
POGSON = 0.4 * math.log(10)
_SAME_VISIT = 0.5  # days
_VISITS_TRIED = 8


def to_flux(mag: Array, softening: Array) -> Array:
    """Maggies from asinh magnitudes. With no softening these are ordinary magnitudes."""
    plain = np.exp(-POGSON * mag)
    return plain - softening**2 / plain


def to_mag(flux: Array, softening: Array) -> Array:
    return -np.log((flux + np.hypot(flux, 2 * softening)) / 2) / POGSON


@vector_kernel
def coadd(mags: Array, errs: Array, softening: float) -> tuple[float, float]:
    """The magnitude of the inverse-variance mean flux, and its error."""
    unit = math.exp(-POGSON * mags[0])
    soft = (softening / unit) ** 2
    total = weights = 0.0
    for k in range(len(mags)):
        plain = np.float64(fast_exp(f32(POGSON * (mags[0] - mags[k]))))
        weight = 1 / ((plain + soft / plain) * errs[k]) ** 2
        total += weight * (plain - soft / plain)
        weights += weight
    flux = total / weights
    slope = math.sqrt(flux * flux + 4 * soft)
    return mags[0] - math.log((flux + slope) / 2) / POGSON, 1 / (math.sqrt(weights) * slope)


@kernel
def _nearest_good(band: Array, verdicts: Array, time: float) -> int:
    nearest, distance = -1, _SAME_VISIT
    for k in range(len(band)):
        if abs(band[k]["mjd"] - time) < distance and verdicts[k] == GOOD:
            nearest, distance = k, abs(band[k]["mjd"] - time)
    return nearest


@kernel
def pick_single_epoch(points: Array, verdicts: Array, measures: Array) -> None:
    """Set each band's single-epoch magnitude from one visit, drawn by the data's own digest.

    The paper draws a random good visit. Of a few draws, this keeps the one with the most good bands.
    """
    anchor, present = R, 0
    for band in range(BAND_COUNT):
        measures[band]["single_mag"] = measures[band]["single_err"] = np.nan
        present += measures[band]["good"] > 0
        if measures[anchor]["good"] == 0:
            anchor = band
    count, most = measures[anchor]["stored"], 0
    places = np.empty(BAND_COUNT, np.int64)
    for attempt in range(min(count, _VISITS_TRIED)):
        visit = (np.int64(measures[anchor]["digest"] >> np.uint64(32)) + attempt) % count
        found = 0
        for band in range(BAND_COUNT):
            stored = points[band, : measures[band]["stored"]]
            places[band] = _nearest_good(stored, verdicts[band], points[anchor, visit]["mjd"])
            found += places[band] >= 0
        if found > most:
            most = found
            for band in range(BAND_COUNT):
                point = points[band, max(places[band], 0)]
                measures[band]["single_mag"] = point["mag"] / MAG_STEPS if places[band] >= 0 else np.nan
                measures[band]["single_err"] = point["err"] if places[band] >= 0 else np.nan
        if most == present:
            break
