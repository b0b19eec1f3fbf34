"""A rough stand-in for Rubin's first years: its six bands, its depth, and its wide and deep-drilling cadences."""

import dataclasses

import numpy as np

from qsostream.science.compiled import Points
from qsostream.science.curves import join_curves
from qsostream.science.photometry import POGSON
from qsostream.science.points import BAND_COUNT, MAG_STEPS, NO_SHIFT, POINT
from qsostream.simulation.noise import MAG_GRID, Noise
from qsostream.simulation.population import Cadences, Population
from qsostream.surveys.profile import Survey, built_in_surveys

R_RANGE = (17.0, 23.0)
_DEPTHS = np.array([23.6, 24.4, 24.0, 23.5, 22.9, 22.0])  # of one visit, at five sigma
_BAND_SHARES = np.array([0.07, 0.1, 0.22, 0.22, 0.2, 0.19])
_START = 61_000.1  # MJD
_SEASON = 210  # days


def rubin_survey() -> Survey:
    """Without colour terms, because simulated magnitudes are in the SDSS system already."""
    return dataclasses.replace(built_in_surveys()["rubin"], to_sdss={})


def _cadence(noise: Noise, rng: np.random.Generator) -> Points:
    is_deep = rng.random() < 0.4
    days = np.arange(int(np.exp(rng.uniform(np.log(15 if is_deep else 150), np.log(800 if is_deep else 2200)))))
    days = days[days % 365 < _SEASON]
    nights = np.union1d(days[rng.random(len(days)) < rng.uniform(0.1, 0.3)], days[[0, len(days) // 2, -1]])
    if is_deep:  # a few visits stand for the dozens, as a night's are merged
        shown = rng.random((len(nights), BAND_COUNT)) < [0.3, 0.8, 0.8, 0.85, 0.8, 0.3]
        rows, bands = (part.repeat(4) for part in np.nonzero(shown))
    else:
        rows = np.arange(len(nights)).repeat(2)
        bands = rng.choice(BAND_COUNT, len(rows), p=_BAND_SHARES)
    points = np.zeros(len(rows), POINT)
    points["mjd"] = _START + nights[rows] + rng.uniform(0, 0.04, len(rows))
    points["band"], points["shift"], points["mag"] = bands, NO_SHIFT, 20 * MAG_STEPS
    points = points[(bands > 0) | (rng.random() < 0.5)]
    mags = np.full(len(points), 20.0)
    errors = rng.lognormal(0, 0.3, len(points)) * noise.flux_errors(mags, points["band"])
    return np.sort(noise.observe(points, mags, errors, 0 * mags), order=["band", "mjd"])


def rubin_population(population: Population, rng: np.random.Generator, count: int = 400) -> Population:
    """The same sky, as Rubin would see it."""
    errors = np.hypot(np.exp(-POGSON * _DEPTHS)[:, None] / 5, 0.01 * np.exp(-POGSON * MAG_GRID))
    noise = Noise(np.zeros(BAND_COUNT), np.log(errors), population.noise.residuals)
    curves = join_curves([_cadence(noise, rng) for _ in range(count)])
    return dataclasses.replace(
        population, cadences=Cadences(*curves, np.full(count, 150.0), np.zeros(count)), noise=noise
    )
