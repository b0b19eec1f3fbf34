"""Training samples for every age of light curve: real ones cut short and varied, and simulated contaminants."""

import dataclasses
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qsostream.model.features import COLOURS, SINGLE_COLOURS, Quantities, join, quantities_of, select
from qsostream.model.second_stage import QUASAR_KIND, STEADY, TRANSIENT, VARIABLE_STAR
from qsostream.science.compiled import Array
from qsostream.science.curves import Curves
from qsostream.science.measures import MIN_FIT_EPOCHS, measure
from qsostream.science.points import I, R
from qsostream.simulation import rubin
from qsostream.simulation.population import Cadences, Population
from qsostream.simulation.simulator import (
    CONTAMINANTS,
    FAINT_RANGE,
    FAINT_SHARE,
    IRREGULAR_VARIABLE,
    SLOW_VARIABLE,
    STAR,
    simulate_objects,
)
from qsostream.surveys.layouts.shared import QUASAR
from qsostream.surveys.light_curves import LightCurves
from qsostream.surveys.profile import Survey
from qsostream.surveys.reference import QuasarTable
from qsostream.training import augmentation

# Baselines in days, and the epoch counts that divide each. Under 10 epochs is for merged nights.
_SPARSE_GRID = {0: (0, 7, 10, 15), 150: (0, 10, 20), 700: (0, 10, 16, 28, 45)}
_DENSE_GRID = {0: (0, 15), 150: (0, 25), 700: (0, 25, 100)}
_DENSE_NIGHTS = 100
DISTANT = 2.2  # the redshift from which quasars take on the colours of stars
BORROWED_SHARE = 0.2
# Of CONTAMINANTS: among all point sources, and in an alert stream, where everything varies.
SKY_SHARES = (0.84, 0.05, 0.025, 0.025, 0.06)
ALERT_SHARES = (0.4, 0.15, 0.1, 0.1, 0.25)
# The variable kinds are drawn more often than the sky has them, so that there are enough to learn from, and count less.
_RARE_WEIGHT, _ALERT_WEIGHT = 0.12, 0.5
_SLOW_WEIGHT = 0.05  # slow and irregular variables are rarer still, at the depth and latitude of a quasar survey
# A real transient with a long past is one on a host: the hardest kind to reject, and the scarcest.
_HOSTED_DAYS, _HOSTED_WEIGHT = 150, 4
# Quasars picked by colour are short of those that have the colours of stars.
_STARLIKE_REDSHIFTS, _STARLIKE_WEIGHT = (2.5, 3.5), 2
_TRANSIENT_LABEL = re.compile(r"(?i)(sl)?sn\b|sn ?i|supernova|tde|tidal|nova|lrn|transient|kn\b")
_CHUNK = 4000


class Limits(NamedTuple):
    """Of one stage."""

    shortest: float  # days
    longest: float
    fewest: int  # nights
    most: int


def _is_transient(objects: LightCurves) -> Array:
    names, codes = np.unique(objects.labels, return_inverse=True)
    return np.array([bool(_TRANSIENT_LABEL.match(name)) for name in names], bool)[codes]


def _kinds(objects: LightCurves, quantities: Quantities) -> Array:
    """By label, but a non-quasar that shows no variability in this piece of its light curve is steady."""
    is_transient = _is_transient(objects)
    noise = quantities["noise"]
    varies = (quantities["scatter"] > 1.5 * noise + 0.02) | (quantities["rise"] + quantities["drop"] > 6 * noise + 0.1)
    return np.select([objects.is_quasar, ~varies, is_transient], [QUASAR_KIND, STEADY, TRANSIENT], VARIABLE_STAR)


def describe(objects: LightCurves, groups: Array, any_length: bool = False) -> Quantities:
    """Quantities with their truth: `is_quasar`, `kind`, `redshift`, `group`, and whether they are `invented`."""
    rules = objects.survey.rules.copy()
    if any_length:
        rules["min_good"] = MIN_FIT_EPOCHS
    quantities = quantities_of(measure(objects.curves, rules).history, objects.headers["ebv"], objects.survey)
    quantities = {
        name: np.asarray(values, np.float32 if values.dtype.kind == "f" else None)
        for name, values in quantities.items()
    }
    truth = {"is_quasar": objects.is_quasar, "kind": _kinds(objects, quantities), "redshift": objects.redshifts}
    return (
        quantities
        | truth
        | {"group": groups, "invented": np.zeros(len(objects), bool), "weight": np.ones(len(objects))}
    )


def simulated(
    population: Population,
    cadences: Cadences,
    survey: Survey,
    kinds: Array,
    first_group: int,
    rng: np.random.Generator,
    any_length: bool = False,
    r_range: tuple[float, float] | None = None,
) -> Quantities:
    parts = []
    for start in range(0, len(kinds), _CHUNK):
        made = simulate_objects(population, cadences, survey, kinds[start : start + _CHUNK], rng, r_range=r_range)
        # Objects that share a colour are one object to a self-test.
        parts.append(describe(made.objects, first_group + made.colour_rows, any_length))
        is_rare = ~np.isin(made.objects.labels, (QUASAR, STAR))
        is_rare |= (made.objects.labels == STAR) & population.star_is_variable[
            made.colour_rows % len(population.star_weights)
        ]
        parts[-1]["weight"][is_rare] = _RARE_WEIGHT if r_range is None else _ALERT_WEIGHT
        if r_range is None:
            parts[-1]["weight"][np.isin(made.objects.labels, (SLOW_VARIABLE, IRREGULAR_VARIABLE))] = _SLOW_WEIGHT
    return join(parts) | {"invented": np.ones(len(kinds), bool)}


def simulated_stars(objects: LightCurves, population: Population, count: int, rng: np.random.Generator) -> Quantities:
    return simulated(population, population.cadences, objects.survey, np.full(count, STAR), len(objects), rng)


def simulated_rubin(objects: LightCurves, population: Population, count: int, rng: np.random.Generator) -> Quantities:
    """Quasars and what else an alert stream holds, in Rubin's bands and cadence."""
    sky = rubin.rubin_population(population, rng)
    kinds = np.where(rng.random(count) < 0.35, QUASAR, rng.choice(CONTAMINANTS, count, p=ALERT_SHARES))
    return simulated(sky, sky.cadences, rubin.rubin_survey(), kinds, len(objects), rng, r_range=rubin.R_RANGE)


def _cut(nights: Array, limits: Limits, rng: np.random.Generator) -> Array:
    """Some of an object's nights that fall within a stage's limits, or none if a few tries find none."""
    shortest, longest, fewest, most = limits
    for _ in range(8):
        start = nights[0 if longest == np.inf and rng.random() < 0.5 else rng.integers(len(nights))]
        within = nights[(nights >= start) & (nights < start + longest)]
        if len(within) < fewest:
            continue
        count = min(len(within), int(fewest * (most / fewest) ** rng.random()))
        # A stream sees the first nights; a sparser survey sees some of them all.
        within = within[:count] if rng.random() < 0.5 else np.sort(rng.choice(within, count, replace=False))
        if within[-1] - within[0] >= shortest:
            return within
    return nights[:0]


@dataclass
class Sampler:
    objects: LightCurves  # all labelled
    population: Population
    distant: QuasarTable

    def __post_init__(self) -> None:
        objects, measures = self.objects, self.objects.measures()
        self._mags = measures["mag"]
        self._nights = objects.curves._replace(points=np.floor(objects.curves.points["mjd"] - objects.survey.noon))
        self._distinct = [np.unique(self._nights.run(k)) for k in range(len(objects))]
        self.is_dense = np.median(measures["epochs"][objects.is_quasar].max(axis=1)) > _DENSE_NIGHTS
        grid = _DENSE_GRID if self.is_dense else _SPARSE_GRID
        self.stages = [(float(baseline), epochs) for baseline, counts in grid.items() for epochs in counts]
        # Without u, colour alone cannot reject a star or a galaxy, and the survey is taken to be one of alerts.
        self._has_u = np.isfinite(self._mags[objects.is_quasar, 0]).mean() > 0.5
        r = self._mags[:, R][np.isfinite(self._mags[:, R])]
        self._r_range = (
            None
            if objects.survey.name == "sdss" or not len(r)
            else (np.quantile(r, 0.01) - 0.1, np.quantile(r, 0.97) + 0.1)
        )

    def _limits(self, stage: int) -> Limits:
        baseline, epochs = self.stages[stage]
        longest = min((b for b, _ in self.stages if b > baseline), default=np.inf)
        most = min((n for b, n in self.stages if b == baseline and n > epochs), default=max(8 * epochs, 200))
        return Limits(baseline, longest, max(epochs, MIN_FIT_EPOCHS + 1), most)

    def _cut_copies(
        self, members: Array, count: int, stage: int, rng: np.random.Generator
    ) -> tuple[LightCurves, Array]:
        """A set gives copies in proportion to a root of its size, so that a large one does not drown the rest."""
        members = members[np.diff(self.objects.curves.starts)[members] > 0]
        _, sets, sizes = np.unique(self.objects.sources[members], return_inverse=True, return_counts=True)
        shares = np.cumsum(sizes[sets] ** (-0.5 if self.objects.is_quasar[members].all() else -0.75))
        spaced = (np.arange(count) + rng.random()) / max(count, 1)
        chosen = rng.permutation(members[np.searchsorted(shares, spaced * shares[-1])]) if len(members) else members
        limits = self._limits(stage)
        kept = [_among(self._nights.run(k), _cut(self._distinct[k], limits, rng)) for k in chosen]
        copies = self.objects.take(chosen).where(np.concatenate([np.zeros(0, bool), *kept]))
        filled = np.diff(copies.curves.starts) > 0
        return copies.take(filled), chosen[filled]

    def _faded(self, curves: Curves, sources: Array, rng: np.random.Generator) -> Curves:
        """With as many faint ones as the simulated objects have."""
        if self._r_range:
            targets, mags = self._r_range[1] - rng.uniform(0, 1.2, len(sources)), self._mags[sources, R]
        else:
            targets, mags = rng.uniform(*FAINT_RANGE, len(sources)), self._mags[sources, I]
        amounts = np.nan_to_num(targets - mags).clip(0) * (rng.random(len(sources)) < FAINT_SHARE)
        return self.population.noise.fade(curves, amounts, rng)

    def _varied(self, curves: Curves, rng: np.random.Generator) -> Curves:
        if self._has_u:
            return augmentation.with_fewer_bands(curves, (0.2, 0.08, 0.03), rng)
        curves = augmentation.with_fewer_visits(curves, self.objects.survey.noon, rng)
        return augmentation.with_fewer_bands(curves, (0, 0.45, 0.2), rng)

    def _real(self, members: Array, count: int, stage: int, rng: np.random.Generator) -> tuple[LightCurves, Array]:
        copies, sources = self._cut_copies(np.flatnonzero(members), count, stage, rng)
        curves = copies.curves
        if len(copies) and copies.is_quasar.all():
            curves = augmentation.with_flares(curves, 0.06 if self.is_dense else 0.02, rng)
            if not self._has_u:
                shares = rng.uniform(0.2, 0.8, len(copies)) * (rng.random(len(copies)) < 0.2) * (copies.redshifts < 0.7)
                curves = augmentation.with_hosts(curves, np.nan_to_num(copies.redshifts) / 2, shares, rng)
                copies.redshifts = np.where(shares > 0, np.nan, copies.redshifts)
        if len(copies):
            curves = self._faded(curves, sources, rng)
            curves = self._varied(curves if self._has_u else augmentation.with_other_errors(curves, rng), rng)
        return dataclasses.replace(copies, curves=curves), sources

    def hosted(self, count: int, rng: np.random.Generator) -> list[Quantities]:
        """Nearby quasars outshone by their hosts, for the redshifts."""
        members = np.flatnonzero(self.objects.is_quasar & (self.objects.redshifts < 0.8))
        if not (self._has_u and len(members)):
            return []
        chances = 1 / self.objects.redshifts[members] ** 2
        sources = rng.choice(members, count, p=chances / chances.sum())
        copies = self.objects.take(sources)
        curves = augmentation.with_hosts(copies.curves, copies.redshifts, rng.uniform(0.2, 0.9, count), rng)
        return [describe(dataclasses.replace(copies, curves=curves), sources)]

    def _with_borrowed_colours(self, quasars: Quantities, rng: np.random.Generator) -> Quantities:
        """More quasars where they hide among stars: colours from a table, variability from a distant light curve."""
        lenders = np.flatnonzero(quasars["redshift"] > DISTANT)
        lenders = lenders[np.argsort(quasars["redshift"][lenders])]
        count = min(int(BORROWED_SHARE * len(quasars["redshift"])), len(self.distant.redshifts)) * (len(lenders) > 0)
        rows = rng.choice(len(self.distant.redshifts), count, replace=False)
        nearest = np.searchsorted(quasars["redshift"][lenders], self.distant.redshifts[rows])
        reach = len(lenders) // 8 + 1
        picks = rng.integers((nearest - reach).clip(0), (nearest + reach).clip(max=len(lenders)))
        copies = select(quasars, lenders[picks])
        for names in (COLOURS, SINGLE_COLOURS):
            copies |= {
                name: colour + 0 * copies[name]
                for name, colour in zip(names, self.distant.colours[rows].T, strict=True)
            }
        return copies | {"redshift": self.distant.redshifts[rows], "invented": np.ones(count, bool)}

    def draw(
        self, stage: int, quasar_count: int, other_count: int, simulated_count: int, seed: int
    ) -> list[Quantities]:
        """Samples aimed at one stage. Cleaning drops points, so a few land in its neighbours."""
        rng, parts = np.random.default_rng([seed, stage]), []
        others, sources = self._real(~self.objects.is_quasar, other_count, stage, rng)
        if len(others):
            parts.append(describe(others, sources, any_length=True))
            parts[-1]["weight"][_is_transient(others) & (parts[-1]["baseline"] > _HOSTED_DAYS)] = _HOSTED_WEIGHT
        quasars, sources = self._real(self.objects.is_quasar, quasar_count, stage, rng)
        if len(quasars):
            parts.append(describe(quasars, sources, any_length=True))
        if len(quasars) and self._has_u:
            parts.append(self._with_borrowed_colours(parts[-1], rng))
            for part in parts[-2:]:
                part["weight"][np.digitize(part["redshift"], _STARLIKE_REDSHIFTS) == 1] = _STARLIKE_WEIGHT
        if len(quasars) and simulated_count:
            kinds = rng.choice(CONTAMINANTS, simulated_count, p=SKY_SHARES if self._has_u else ALERT_SHARES)
            survey, first = self.objects.survey, len(self.objects)
            parts.append(
                simulated(self.population, Cadences.of(quasars), survey, kinds, first, rng, True, self._r_range)
            )
        return [select(part, part["epochs"] >= MIN_FIT_EPOCHS) for part in parts]


def _among(nights: Array, chosen: Array) -> Array:
    if not len(chosen):
        return np.zeros(len(nights), bool)
    return chosen[np.minimum(np.searchsorted(chosen, nights), len(chosen) - 1)] == nights
