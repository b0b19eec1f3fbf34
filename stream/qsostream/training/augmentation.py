"""Copies of real light curves as other pipelines and skies would give them.

Each labelled set has its own bands, depth and error bars. Varying those in every class keeps a model from
learning the set in place of the object.
"""

import numpy as np

from qsostream.science.compiled import Array
from qsostream.science.curves import Curves
from qsostream.science.photometry import POGSON
from qsostream.science.points import BAND_COUNT, MAG_STEPS, G, I, R, U
from qsostream.simulation.noise import band_means
from qsostream.simulation.variability import explosion_flux, galaxy_colours, random_times

_PAST_DAYS = 400  # before a flare, so that the object is still plainly a quasar


def _chosen(curves: Curves, share: float, rng: np.random.Generator) -> Array:
    return rng.random(len(curves.starts) - 1) < share


def add_light(curves: Curves, ratios: Array) -> Curves:
    """With more flux, given for each point over its own."""
    points = curves.points.copy()
    points["mag"] -= np.rint(np.log1p(ratios) / POGSON * MAG_STEPS).astype(np.int32)
    points["err"] /= (1 + ratios) ** 0.8  # the new light brings a little noise of its own
    return Curves(points, curves.starts)


def with_hosts(curves: Curves, redshifts: Array, shares: Array, rng: np.random.Generator) -> Curves:
    """With a host galaxy that gives this share of the light in r."""
    owners, points = curves.owners, curves.points
    hosts = np.zeros((len(shares), BAND_COUNT))
    hosts[:, 1:5] = -np.cumsum(galaxy_colours(redshifts, rng), axis=1)
    hosts[:, 5] = hosts[:, 4]
    mags, in_r = points["mag"] / MAG_STEPS, points["band"] == R
    counts = np.bincount(owners, in_r, len(shares))
    r = np.bincount(owners, mags * in_r, len(shares)) / np.maximum(counts, 1)
    host_mags = (hosts - hosts[:, R, None] + r[:, None])[owners, points["band"]]
    weights = np.where(counts > 0, shares / (1 - shares), 0)[owners]
    return add_light(curves, weights * np.exp(POGSON * (mags - host_mags).clip(-10, 4)))


def with_flares(curves: Curves, share: float, rng: np.random.Generator) -> Curves:
    """Some of the quasars flare, late in their light curves."""
    count, owners = len(curves.starts) - 1, curves.owners
    peaks, starts = random_times(curves, rng), np.full(count, np.inf)
    np.minimum.at(starts, owners, curves.points["mjd"])
    sizes = rng.uniform(0.5, 3, count) * (_chosen(curves, share, rng) & (peaks - starts > _PAST_DAYS))
    flux = explosion_flux(curves, peaks, rng.uniform(30, 150, count), rng.uniform(-0.2, 0.5, count))
    below_mean = curves.points["mag"] / MAG_STEPS - band_means(curves)
    return add_light(curves, sizes[owners] * flux * np.exp(POGSON * below_mean.clip(-3, 3)))


def with_other_errors(curves: Curves, rng: np.random.Generator) -> Curves:
    """Error bars that are too large or too small, unreported scatter, wild points, and a shifted calibration."""
    count, owners, points = len(curves.starts) - 1, curves.owners, curves.points.copy()
    extra = (rng.uniform(0, 1.2, count) * _chosen(curves, 0.3, rng))[owners] * np.minimum(points["err"], 0.2)
    wild = rng.random(len(points)) < (rng.uniform(0, 0.02, count) * _chosen(curves, 0.2, rng))[owners]
    misses = rng.normal(size=len(points)) * np.where(wild, 0.6, extra)
    misses += rng.normal(0, 0.025, (count, BAND_COUNT))[owners, points["band"]]
    points["mag"] += np.rint(misses * MAG_STEPS).astype(np.int32)
    points["err"] *= np.where(_chosen(curves, 0.6, rng), rng.lognormal(0, 0.4, count), 1)[owners]
    return Curves(points, curves.starts)


def with_fewer_bands(curves: Curves, shares: tuple[float, float, float], rng: np.random.Generator) -> Curves:
    """`shares` of the objects lose u, keep only g and r, and keep only one of those."""
    count, bands = len(curves.starts) - 1, curves.points["band"]
    fates = rng.choice(4, count, p=[*shares, 1 - sum(shares)])[curves.owners]
    single = rng.choice([G, R], count)[curves.owners]
    return curves.where(
        np.select([fates == 0, fates == 1, fates == 2], [bands > U, (bands > U) & (bands < I), bands == single], True)
    )


def with_fewer_visits(curves: Curves, noon: float, rng: np.random.Generator) -> Curves:
    """Some keep one visit a night, some have their bands on different nights, and some show only what would alert."""
    points, owners = curves.points, curves.owners
    keep = rng.random(len(points)) < np.where(_chosen(curves, 0.3, rng), 0.6, 1)[owners]
    repeats = np.append(False, (np.diff(np.floor(points["mjd"] - noon)) == 0) & (np.diff(points["band"]) == 0))
    keep &= ~(repeats & _chosen(curves, 0.3, rng)[owners])
    departs = np.abs(points["mag"] / MAG_STEPS - band_means(curves)) > np.minimum(points["err"], 0.1)
    return curves.where(keep & (departs | ~_chosen(curves, 0.05, rng)[owners]))
