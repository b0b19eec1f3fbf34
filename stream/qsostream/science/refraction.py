"""Differential chromatic refraction: where the zenith lies, and how far an image moves towards it."""

import math

import numpy as np

from qsostream.science.cleaning import GOOD, MIN_GOOD_POINTS, REFRACTION_CUTS, judge_points
from qsostream.science.compiled import Array, Points, i64, kernel, scratch
from qsostream.science.points import ANGLE_STEPS, NO_SHIFT

J2000 = 51544.5  # as an MJD
SIDEREAL_RATE = 360.98564736629  # degrees a day
_LOWEST_COS_Z = 0.05  # a target at or below the horizon gets airmass 20


def zenith_geometry(mjd: Array, ra: Array, dec: Array, longitude: float, latitude: float) -> tuple[Array, Array]:
    """Airmass (sec Z) and the parallactic angle, in radians east of north, for J2000 positions in degrees.

    Mean sidereal time and first-order precession are good to 0.02°, and need no Earth-orientation tables. With the
    hour angle H, the declination δ and the zenith's declination φ:

        cos Z = sin φ sin δ + cos φ cos δ cos H
        tan q = cos φ sin H / (sin φ cos δ − cos φ sin δ cos H)

    Precession over T centuries moves the zenith by T (1.281° + 0.557° sin α tan φ) in RA and 0.557° T cos α in φ.
    """
    days = mjd - J2000
    alpha = np.radians(ra)
    delta = np.radians(dec)
    site = math.radians(latitude)
    # The zenith is precessed back to J2000, so that the angle refers to J2000 north.
    zenith_ra = np.radians(280.46061837 + SIDEREAL_RATE * days + longitude)
    along = np.radians(1.28123 * days / 36525)
    across = np.radians(0.55675 * days / 36525)
    zenith_dec = site - across * np.cos(zenith_ra)
    hour = zenith_ra - along - across * np.sin(zenith_ra) * math.tan(site) - alpha
    sin_site = np.sin(zenith_dec)
    cos_site = np.cos(zenith_dec)
    sin_dec = np.sin(delta)
    cos_dec = np.cos(delta)
    towards = cos_site * np.cos(hour)
    cos_z = sin_site * sin_dec + towards * cos_dec
    angle = np.arctan2(cos_site * np.sin(hour), sin_site * cos_dec - towards * sin_dec)
    return 1 / np.maximum(cos_z, _LOWEST_COS_Z), angle


def towards_zenith(east: Array, north: Array, parallactic_angle: Array) -> Array:
    """The part of an offset that points at the zenith: east sin q + north cos q, in the offset's own unit."""
    return east * np.sin(parallactic_angle) + north * np.cos(parallactic_angle)


@kernel
def fit_slope(band: Points, min_top_airmass: float) -> tuple[float, float]:
    """The slope of shift against tan Z through the origin, in arcsec, and its error. NaN if too few points.

    With x = tan Z, y = the shift, and the airmass w as the weight:

        slope = Σ w x y / Σ w x²,    error² = n/(n − 1) Σ (w x (y − slope x))² / (Σ w x²)²
    """
    count = 0
    for point in band:
        count += point["shift"] != NO_SHIFT
    if count < MIN_GOOD_POINTS:
        return np.nan, np.nan
    verdicts = scratch(len(band), np.uint8)
    judge_points(band, i64(REFRACTION_CUTS), -np.inf, verdicts)
    count, top = 0, 0.0
    xx = xy = xxxx = xxxy = xxyy = 0.0
    for k in range(len(band)):
        if verdicts[k] == GOOD and band[k]["shift"] != NO_SHIFT:
            x, y = band[k]["tan_z"] / ANGLE_STEPS, band[k]["shift"] / ANGLE_STEPS
            airmass = math.sqrt(1 + x * x)
            count += 1
            top = max(top, airmass)
            xx += airmass * x * x
            xy += airmass * x * y
            square = (airmass * x) ** 2
            xxxx += square * x * x
            xxxy += square * x * y
            xxyy += square * y * y
    if count < MIN_GOOD_POINTS or top <= min_top_airmass:
        return np.nan, np.nan
    slope = xy / xx
    # The weights are not inverse variances, so the error comes from the residuals.
    residuals = max(xxyy - 2 * slope * xxxy + slope * slope * xxxx, 0.0)
    return slope, math.sqrt(residuals * count / (count - 1)) / xx
