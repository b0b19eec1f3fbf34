"""A second simulator, for tools/accuracy.py. It shares no code with the one that makes training stars.

It works in magnitudes, takes catalog colours as they are, noise included, and reads its error bars
off the real light curves. So a model gains nothing from having learnt the other simulator's habits.
"""

import csv
import dataclasses
import gzip
from pathlib import Path

import numpy as np

from qsostream.science.curves import Curves
from qsostream.science.photometry import EXTINCTION
from qsostream.surveys.light_curves import LightCurves, is_held_out
from qsostream.surveys.reference import read_reference

SHARES = {"point_sources": 0.8, "spectroscopic_stars": 0.1, "white_dwarfs": 0.05, "main_sequence": 0.05}
PULSATING = 0.03


def unseen_magnitudes(data: Path, holdout: float) -> dict[str, np.ndarray]:
    """Rows of ugriz that training did not use, with its discards in their natural share."""
    reference, result = read_reference(data), {}
    for name in SHARES:
        with gzip.open(data / "stars" / f"{name}.csv.gz", "rt") as file:
            rows = list(csv.DictReader(file))
        mags = np.array([[row.get(f"{b}_mag") or row.get(f"psfMag_{b}") or 0 for b in "ugriz"] for row in rows], float)
        mags = mags[((mags > 10) & (mags < 27)).all(axis=1)]
        keys = [tuple(row) for row in (-np.diff(mags - 0.03 * EXTINCTION)).round(4)]
        kept, unseen = (
            {*map(tuple, subset.stars[name].round(4))} for subset in (reference, reference.split(holdout, True))
        )
        by_chance = is_held_out([str(key) for key in keys], holdout)
        is_unseen = [key in unseen or (key not in kept and lot) for key, lot in zip(keys, by_chance, strict=True)]
        result[name] = mags[is_unseen]
    return result


def unseen_variables(data: Path, holdout: float, rng: np.random.Generator) -> np.ndarray:
    """Rows of ugriz with the colours of real variable stars, at 17 < i < 20.5."""
    colours = read_reference(data).split(holdout, True).stars["variable_stars"]
    mags = np.c_[np.zeros(len(colours)), -np.cumsum(colours, axis=1)] + 0.03 * EXTINCTION
    return mags + (rng.uniform(17, 20.5, len(mags)) - mags[:, 3])[:, None]


def has_ultraviolet_excess(mags: np.ndarray) -> np.ndarray:
    """The classic box in which unlabelled point sources are nearly all quasars."""
    u_g, g_r = mags[:, 0] - mags[:, 1], mags[:, 1] - mags[:, 2]
    return (u_g < 0.7) & (g_r > -0.15) & (g_r < 0.7)


class Observer:
    def __init__(self, real: LightCurves, seed: int) -> None:
        self.real, self.rng = real, np.random.default_rng(seed)
        points, owners = real.curves.points, real.curves.owners
        mags = points["mag"] / 1e6
        self.error_curves = []
        for band in range(5):
            subset = points["band"] == band
            grid = [m for m in np.arange(16, 24.1, 0.5) if (abs(mags[subset] - m) < 0.25).sum() > 30]
            errors = [np.median(points["err"][subset][abs(mags[subset] - m) < 0.25]) for m in grid]
            self.error_curves.append((grid, np.maximum.accumulate(np.log(errors))))
        close = (np.diff(owners) == 0) & (np.diff(points["band"]) == 0) & (np.diff(points["mjd"]) < 4) & (mags[1:] > 20)
        self.residuals = (np.diff(mags) / np.hypot(points["err"][1:], points["err"][:-1]))[close]

    def _errors(self, curves: Curves, mags: np.ndarray) -> np.ndarray:
        """Each epoch's real error bar, scaled from the lender's magnitude to a new one."""
        points, scale = curves.points, np.zeros(len(mags))
        for band, curve in enumerate(self.error_curves):
            subset = points["band"] == band
            scale[subset] = np.interp(mags[subset], *curve) - np.interp(points["mag"][subset] / 1e6, *curve)
        return (points["err"] * np.exp(scale)).clip(0.003, 2)

    def _observed(self, objects: LightCurves, mags: np.ndarray, errors: np.ndarray, noise: np.ndarray) -> LightCurves:
        points = objects.curves.points.copy()
        points["mag"] = 1000 * np.rint(1000 * (mags + noise * self.rng.choice(self.residuals, len(mags))).clip(6, 34))
        points["err"] = errors
        return dataclasses.replace(objects, curves=Curves(points, objects.curves.starts))

    def stars(self, means: np.ndarray, pulsating: float = PULSATING, slow: bool = False) -> LightCurves:
        """A fifth are moved to 21 < i < 22, where the catalogs do not reach."""
        rng, count = self.rng, len(means)
        means = means + ((rng.random(count) < 0.2) * (rng.uniform(21, 22, count) - means[:, 3]))[:, None]
        stars = self.real.take(rng.integers(len(self.real), size=count))
        stars.headers["ebv"] = 0.03
        stars.headers["simulated"] = True
        stars.labels = np.full(count, "star")
        stars.redshifts = np.full(count, np.nan)
        points, owners = stars.curves.points, stars.curves.owners
        amplitudes = (rng.random(count) < pulsating) * rng.uniform(0.1 if slow else 0.02, 0.3, count)
        periods = rng.uniform(100, 600, count) if slow else 10 ** rng.uniform(-1, 1.3, count)
        mags = means[owners, points["band"]] + amplitudes[owners] * np.sin(2 * np.pi * points["mjd"] / periods[owners])
        errors = self._errors(stars.curves, mags)
        return self._observed(stars, mags, errors, errors)

    def faded(self, quasars: LightCurves) -> LightCurves:
        points = quasars.curves.points
        shifts = np.nan_to_num(self.rng.uniform(21, 22, len(quasars)) - quasars.measures()["mag"][:, 3]).clip(0)
        mags = points["mag"] / 1e6 + shifts[quasars.curves.owners]
        errors = np.maximum(self._errors(quasars.curves, mags), points["err"])
        return self._observed(quasars, mags, errors, np.sqrt(errors**2 - points["err"].astype(float) ** 2))

    def supernovae(self, count: int) -> LightCurves:
        """One season of a type Ia's rise and fall, in rough outline, on a faint host."""
        rng = self.rng
        events = self.stars(np.tile(20.0, (count, 5)))
        events = events.where(events.curves.points["mjd"] > 54300)
        points, owners = events.curves.points, events.curves.owners
        age = (points["mjd"] - rng.uniform(54355, 54385, count)[owners]) / rng.uniform(0.9, 1.3, count)[owners]
        decline = np.array([11, 14, 22, 26, 28])[points["band"]]
        peak = rng.uniform(18.5, 20.5, count)[owners] + np.array([0.4, -0.1, 0, 0.4, 0.5])[points["band"]]
        flux = 1.7 * 10 ** (-0.4 * peak) * np.exp(-age / decline) / (1 + np.exp(-age / 3.5))
        mags = -2.5 * np.log10(flux + 10 ** (-0.4 * rng.uniform(21, 23, count)[owners]))
        errors = self._errors(events.curves, mags)
        return self._observed(events, mags, errors, errors)
