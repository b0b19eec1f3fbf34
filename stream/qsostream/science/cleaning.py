"""Which points of a band are good, and the epochs that they make."""

import numpy as np

from qsostream.science.compiled import Array, Points, Struct, kernel
from qsostream.science.points import BAD_PHOTOMETRY, BAD_SEEING, CONDEMNED, HIGH_AIRMASS, MAG_STEPS, NO_MAGNITUDE
from qsostream.science.statistics import median

MIN_MJD = 40_000  # the year 1968: anything earlier is a sentinel
MIN_GOOD_POINTS = 10
WINDOW_HALF_WIDTH = 25.0  # days
WINDOW_STEP = 5.0  # days
OUTLIER_LIMIT = 0.25  # mag
_CROWD = 16  # points that share a window, from which one median costs less than a count for each
_NOISY_ERROR = 0.1  # mag

GOOD, OUTLIER, EXCLUDED = range(3)
REFRACTION_CUTS = BAD_PHOTOMETRY | CONDEMNED | BAD_SEEING | NO_MAGNITUDE
PHOTOMETRY_CUTS = REFRACTION_CUTS | HIGH_AIRMASS


def is_magnitude(values: Array) -> Array:
    """False for sentinels, such as 99.99, and for NaN."""
    return (values > 5) & (values < 35)


def usable(mjd: Array, mag: Array, err: Array) -> Array:
    return np.isfinite(mjd) & (mjd > MIN_MJD) & is_magnitude(mag) & (err > 0) & (err < 5)


@kernel
def _far_from_median(window: Array, mag: float) -> bool:
    # Counting settles it without a sort, unless exactly half of the window lies beyond the limit.
    above = below = 0
    for other in window:
        above += other - mag > OUTLIER_LIMIT
        below += mag - other > OUTLIER_LIMIT
    if 2 * max(above, below) != len(window):
        return 2 * max(above, below) > len(window)
    sign = 1.0 if above >= below else -1.0
    inner, outer = -np.inf, np.inf
    for other in window:
        if sign * (other - mag) > OUTLIER_LIMIT:
            outer = min(outer, sign * other)
        else:
            inner = max(inner, sign * other)
    return abs(mag - sign * (inner + outer) / 2) > OUTLIER_LIMIT


@kernel
def flag_outliers(band: Points, cuts: int) -> Array:
    """GOOD, OUTLIER or EXCLUDED for each point, by its flags and then by the running median."""
    verdicts = np.empty(len(band), np.uint8)
    times = np.empty(len(band))
    mags = np.empty(len(band))
    indices = np.empty(len(band), np.int64)
    count = 0
    brightest, faintest = np.inf, -np.inf
    for k in range(len(band)):
        verdicts[k] = EXCLUDED if band[k]["flags"] & cuts else GOOD
        if verdicts[k] == GOOD:
            times[count] = band[k]["mjd"]
            mags[count] = band[k]["mag"] / MAG_STEPS
            indices[count] = k
            brightest = min(brightest, mags[count])
            faintest = max(faintest, mags[count])
            count += 1
    first = last = 0
    crowded_centre = crowd_median = np.nan
    for k in range(count):
        if mags[k] - brightest <= OUTLIER_LIMIT and faintest - mags[k] <= OUTLIER_LIMIT:
            continue
        centre = WINDOW_STEP * np.floor(times[k] / WINDOW_STEP + 0.5)
        while times[first] < centre - WINDOW_HALF_WIDTH:
            first += 1
        while last < count and times[last] <= centre + WINDOW_HALF_WIDTH:
            last += 1
        if centre != crowded_centre and k + _CROWD < count and times[k + _CROWD] < centre + WINDOW_STEP / 2:
            crowded_centre, crowd_median = centre, median(mags[first:last].copy())
        if (
            abs(mags[k] - crowd_median) > OUTLIER_LIMIT
            if centre == crowded_centre
            else _far_from_median(mags[first:last], mags[k])
        ):
            verdicts[indices[k]] = OUTLIER
    return verdicts


@kernel
def unflag_noisy_outliers(band: Points, verdicts: Array) -> Array:
    """Verdicts for a mean. In a faint band, such as a u dropout, noise alone breaks the outlier limit."""
    result = np.empty(len(band), np.uint8)
    for k in range(len(band)):
        result[k] = GOOD if verdicts[k] == OUTLIER and band[k]["err"] > _NOISY_ERROR else verdicts[k]
    return result


@kernel
def good_epochs(band: Points, verdicts: Array, rules: Struct) -> tuple[Array, Array, Array]:
    """Times, magnitudes and errors for the fits: the good points, merged by night if the survey asks."""
    times = np.empty(len(band))
    mags = np.empty(len(band))
    errs = np.empty(len(band))
    count, night = 0, -np.inf
    for k in range(len(band)):
        if verdicts[k] != GOOD:
            continue
        time = band[k]["mjd"]
        mag = band[k]["mag"] / MAG_STEPS
        err = np.float64(band[k]["err"])
        if rules["merge_nights"] and np.floor(time - rules["noon"]) == night:
            share = errs[count - 1] ** 2 / (errs[count - 1] ** 2 + err**2)
            times[count - 1] += share * (time - times[count - 1])
            mags[count - 1] += share * (mag - mags[count - 1])
            errs[count - 1] = err * np.sqrt(share)
        else:
            times[count], mags[count], errs[count] = time, mag, err
            night = np.floor(time - rules["noon"])
            count += 1
    if rules["error_floor"] > 0:
        for k in range(count):
            errs[k] = np.sqrt(errs[k] ** 2 + rules["error_floor"] ** 2)
    return times[:count], mags[:count], errs[:count]
