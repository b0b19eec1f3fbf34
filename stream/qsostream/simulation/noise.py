"""A survey's photometric noise, learnt from real light curves."""

from dataclasses import dataclass

import numpy as np

from qsostream.science.compiled import Array, Points
from qsostream.science.curves import Curves
from qsostream.science.photometry import POGSON, to_flux, to_mag
from qsostream.science.points import BAND_COUNT, MAG_STEPS

MAG_GRID = np.arange(14, 28, 0.5)
_SHORT_LAG = 3.0  # days: too short for a quasar to change much
_QUANTILES = 20_001


def _flux_errors(mags: Array, errs: Array, softening: Array) -> Array:
    return errs * POGSON * np.hypot(to_flux(mags, softening), 2 * softening)


def band_means(curves: Curves) -> Array:
    """For each point, the weighted mean magnitude of its object in its band."""
    keys = curves.owners * BAND_COUNT + curves.points["band"]
    weights = 1 / (curves.points["err"] + 0.05) ** 2
    return np.bincount(keys, weights * curves.points["mag"])[keys] / np.bincount(keys, weights)[keys] / MAG_STEPS


@dataclass
class Noise:
    softening: Array  # by band
    log_errors: Array  # ln of the median flux error, by band, at each of MAG_GRID
    residuals: Array  # quantiles of a measurement's miss over its error bar: the real, heavy-tailed shape

    def flux_errors(self, mags: Array, bands: Array) -> Array:
        step = np.clip((mags - MAG_GRID[0]) * 2, 0, len(MAG_GRID) - 1.001)
        left, share = step.astype(int), step % 1
        return np.exp(self.log_errors[bands, left] * (1 - share) + self.log_errors[bands, left + 1] * share)

    def conditions(self, curves: Curves) -> Array:
        """For each point, how much noisier it is than is usual at its magnitude."""
        points = curves.points
        errors = _flux_errors(points["mag"] / MAG_STEPS, points["err"], self.softening[points["band"]])
        return np.clip(errors / self.flux_errors(band_means(curves), points["band"]), 0.3, 8)

    def misses(self, count: int, rng: np.random.Generator) -> Array:
        return self.residuals[rng.integers(len(self.residuals), size=count)]

    def observe(self, points: Points, mags: Array, flux_errors: Array, flux_misses: Array) -> Array:
        """A copy of the points as they would be measured, given their true magnitudes."""
        softening = self.softening[points["band"]]
        flux = to_flux(mags, softening) + flux_misses
        flux = np.where(softening > 0, flux, np.maximum(flux, flux_errors / 2))
        observed = points.copy()
        observed["mag"] = np.rint(np.round(np.clip(to_mag(flux, softening), 6, 34), 3) * MAG_STEPS)
        observed["err"] = np.round(np.clip(flux_errors / (POGSON * np.hypot(flux, 2 * softening)), 0.002, 4.9), 3)
        return observed

    def fade(self, curves: Curves, amounts: Array, rng: np.random.Generator) -> Curves:
        """Light curves made fainter by some magnitudes each, with the noise that would then be added."""
        points, shift = curves.points, amounts[curves.owners]
        bands = points["band"]
        softening = self.softening[bands]
        dimming = np.exp(-POGSON * shift)
        mags = to_mag(to_flux(points["mag"] / MAG_STEPS, softening) * dimming, softening)
        carried = _flux_errors(points["mag"] / MAG_STEPS, points["err"], softening) * dimming
        errors = np.maximum(self.conditions(curves) * self.flux_errors(band_means(curves) + shift, bands), carried)
        faded = self.observe(points, mags, errors, np.sqrt(errors**2 - carried**2) * self.misses(len(points), rng))
        faded[shift == 0] = points[shift == 0]
        return Curves(faded, curves.starts)


def _error_curve(mags: Array, errors: Array, softening: Array) -> Array:
    bins = np.rint((mags - MAG_GRID[0]) * 2)
    filled = [k for k in range(len(MAG_GRID)) if np.count_nonzero(bins == k) >= min(200, max(len(mags) // 10, 1))]
    if not filled:
        return np.log(_flux_errors(MAG_GRID, np.full(len(MAG_GRID), 0.02), softening))
    curve = np.interp(MAG_GRID, MAG_GRID[filled], [np.log(np.median(errors[bins == k])) for k in filled])
    # Fainter than the data the sky sets the flux error; brighter, the error in magnitudes stays as it is.
    return np.minimum.accumulate(curve) + POGSON * np.maximum(MAG_GRID[filled[0]] - MAG_GRID, 0)


def fit_noise(curves: Curves, softening: Array) -> Noise:
    points, means = curves.points, band_means(curves)
    mags, bands = points["mag"] / MAG_STEPS, points["band"]
    errors = _flux_errors(mags, points["err"], softening[bands])
    log_errors = [_error_curve(means[bands == b], errors[bands == b], softening[b]) for b in range(BAND_COUNT)]
    adjacent = (np.diff(curves.owners) == 0) & (np.diff(bands) == 0) & (np.diff(points["mjd"]) < _SHORT_LAG)
    faint = adjacent & (np.maximum(points["err"][1:], points["err"][:-1]) < 0.3) & (points["err"][1:] > 0.03)
    misses = (np.diff(mags) / np.hypot(points["err"][1:], points["err"][:-1]))[faint]
    if len(misses) < 1000:  # too few to show their tails
        misses = np.random.default_rng(0).standard_t(6, 100_000) * 0.9
    residuals = np.quantile(np.append(misses, -misses), (np.arange(_QUANTILES) + 0.5) / _QUANTILES)
    return Noise(softening, np.array(log_errors), residuals.astype(np.float32))
