"""What the simulator draws from: colours, cadences and noise."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from qsostream.model.file import Model
from qsostream.science.compiled import Array, Points
from qsostream.science.curves import Curves, join_curves
from qsostream.science.density import Density
from qsostream.science.photometry import EXTINCTION
from qsostream.science.points import HIGH_AIRMASS, MAG_STEPS, NO_SHIFT, POINT, SDSS_BANDS
from qsostream.science.refraction import J2000, SIDEREAL_RATE, zenith_geometry
from qsostream.simulation.noise import Noise, fit_noise
from qsostream.surveys.light_curves import LightCurves
from qsostream.surveys.profile import Survey
from qsostream.surveys.reference import VARIABLE_STARS, WITHOUT_SPECTRA, Reference, star_share

_SUSPECT_WEIGHT = 0.03  # of an unlabelled source with a quasar's colours, which is seldom a star
_FILTER_DELAYS = np.array([2, 4, 0, 1, 3]) * 71.7 / 86400  # SDSS scans in the order riuzg


@dataclass
class Cadences:
    """Light curves that lend their times and observing conditions to simulated objects."""

    points: Points
    starts: Array
    ra: Array
    dec: Array

    @property
    def curves(self) -> Curves:
        return Curves(self.points, self.starts)

    @classmethod
    def of(cls, objects: LightCurves) -> "Cadences":
        observed = objects.take(np.diff(objects.curves.starts) > 0)
        return cls(*observed.curves, observed.headers["ra"], observed.headers["dec"])


@dataclass
class Population:
    star_colours: Array
    star_weights: Array
    star_is_variable: Array
    quasar_colours: Array
    quasar_redshifts: Array
    cadences: Cadences
    noise: Noise

    def stored(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def of(cls, model: Model | None) -> "Population | None":
        if not (stored := model and model.population):
            return None
        parts: dict[str, Any] = {"cadences": Cadences(**stored["cadences"]), "noise": Noise(**stored["noise"])}
        return cls(**stored | parts)


def _looks_like_quasar(colours: Array, quasar_colours: Array) -> Array:
    """Colours at which quasars, at a twentieth of all point sources, would make up a fifth or more."""
    widths = np.array([0.1, 0.06, 0.06, 0.06])
    rows = np.arange(len(colours))
    log_sources = Density(colours, 2 * widths, rows).log_density(colours, rows)
    return Density(quasar_colours, widths).log_density(colours) - log_sources > np.log(20 / 5)


def _star_colours(reference: Reference, quasar_colours: Array) -> tuple[Array, Array, Array]:
    weights, is_variable = [], []
    for name, colours in reference.stars.items():
        row_weights = np.ones(len(colours))
        if name in WITHOUT_SPECTRA and len(colours) > 1 and len(quasar_colours):
            row_weights[_looks_like_quasar(colours, quasar_colours)] = _SUSPECT_WEIGHT
        weights.append(row_weights * star_share(name) / max(row_weights.sum(), 1))
        is_variable.append(np.full(len(colours), name == VARIABLE_STARS))
    chances = np.concatenate(weights)
    return np.vstack(list(reference.stars.values())), chances / chances.sum(), np.concatenate(is_variable)


def learn_population(objects: LightCurves, reference: Reference, fallback: Population | None) -> Population:
    """Take what real data offers, and the rest from `fallback`."""
    noise = fit_noise(objects.curves, objects.survey.rules["softening"][0])
    mags = objects.survey.sdss_magnitudes(objects.measures()["mag"])
    colours = -np.diff(mags - np.nan_to_num(objects.headers["ebv"])[:, None] * EXTINCTION, axis=1)
    known = objects.is_quasar & np.isfinite(objects.redshifts) & np.isfinite(colours).all(axis=1)
    quasars = (colours[known], objects.redshifts[known])
    if fallback and known.sum() < 100:
        quasars = (fallback.quasar_colours, fallback.quasar_redshifts)
    if fallback and not reference.stars:
        stars = (fallback.star_colours, fallback.star_weights, fallback.star_is_variable)
    else:
        stars = _star_colours(reference, quasars[0])
    steady = objects.take(objects.is_quasar) if objects.is_quasar.any() else objects
    return Population(*stars, *quasars, Cadences.of(steady), noise)


def _resample(values: Array, count: int, rng: np.random.Generator) -> Array:
    from sklearn.mixture import GaussianMixture

    components = min(max(len(values) // 100, 1), 40)
    mixture = GaussianMixture(components, reg_covar=1e-4, random_state=int(rng.integers(1 << 31)))
    return rng.permutation(mixture.fit(values).sample(count)[0]).astype(np.float32)


def _invented_cadence(
    nights: Array, survey: Survey, noise: Noise, rng: np.random.Generator
) -> tuple[Array, float, float]:
    """The points, RA and declination of a steady source in a stripe like Stripe 82, seen near these nights."""
    ra = rng.uniform(-40, 55) % 360
    dec = survey.latitude - 32.8 + rng.uniform(-1.25, 1.25)
    midnights = np.unique(nights + rng.integers(-2, 3, len(nights))) + survey.noon + 0.5
    # Each visit is moved from midnight to a likely hour angle, in degrees.
    at_midnight = 280.4606 + SIDEREAL_RATE * (midnights - J2000) + survey.longitude - ra
    wanted = rng.normal(0, 24, len(midnights)).clip(-58, 58)
    times = midnights + ((wanted - at_midnight + 180) % 360 - 180) / SIDEREAL_RATE
    points: Points = np.zeros((len(SDSS_BANDS), len(times)), POINT)
    points["mjd"] = np.round(times + _FILTER_DELAYS[:, None], 6)
    points["band"] = np.arange(len(SDSS_BANDS))[:, None]
    points["shift"] = NO_SHIFT
    points["mag"] = 20 * MAG_STEPS
    points = points.ravel()
    weather = np.tile(rng.lognormal(0, 0.25, len(times)), len(SDSS_BANDS))
    airmass = zenith_geometry(points["mjd"], np.array(ra), np.array(dec), survey.longitude, survey.latitude)[0]
    points["flags"] = HIGH_AIRMASS * (airmass >= survey.max_airmass)
    mags = np.full(len(points), 20.0)
    return noise.observe(points, mags, weather * noise.flux_errors(mags, points["band"]), 0 * mags), ra, dec


def synthetic_population(real: Population, survey: Survey, rng: np.random.Generator) -> Population:
    """A small stand-in drawn from smooth fits, so that a model can simulate without carrying anyone's rows."""
    chosen = rng.choice(len(real.star_weights), 20_000, p=real.star_weights)
    stars = _resample(real.star_colours[chosen], 8000, rng)
    quasars = _resample(np.c_[real.quasar_colours, real.quasar_redshifts], 4000, rng)
    curves = real.cadences.curves
    nights = np.floor(curves.points["mjd"] - survey.noon)
    visits = rng.choice(np.diff(curves.starts), 100) / len(np.unique(curves.points["band"]))
    draws = (rng.choice(nights, round(1.15 * count) + 1) for count in visits)  # a few more, as some coincide
    invented = [_invented_cadence(drawn, survey, real.noise, rng) for drawn in draws]
    runs, ra, dec = zip(*invented, strict=True)
    return dataclasses.replace(
        real,
        star_colours=stars,
        star_weights=np.full(len(stars), 1 / len(stars)),
        star_is_variable=np.zeros(len(stars), bool),
        quasar_colours=quasars[:, :4],
        quasar_redshifts=quasars[:, 4].clip(0.15, 5.4),
        cadences=Cadences(*join_curves(list(runs)), np.array(ra), np.array(dec)),
    )
