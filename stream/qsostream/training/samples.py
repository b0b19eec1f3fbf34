"""Training samples for every age of light curve: real ones cut short and faded, and simulated stars."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from qsostream.model.features import COLOURS, SINGLE_COLOURS, Quantities, join, quantities_of, select
from qsostream.science.compiled import Array
from qsostream.science.measures import MIN_FIT_EPOCHS, measure
from qsostream.science.points import I
from qsostream.simulation.population import Cadences, Population
from qsostream.simulation.simulator import FAINT_RANGE, FAINT_SHARE, simulate_objects
from qsostream.surveys.light_curves import LightCurves
from qsostream.surveys.reference import QuasarTable

# Baselines in days, and the epoch counts that divide each. Under 10 epochs is for merged nights.
STAGE_GRID = {0: (0, 7, 10, 15), 150: (0, 10, 20), 700: (0, 10, 16, 28, 45)}
STAGES = [(float(baseline), epochs) for baseline, counts in STAGE_GRID.items() for epochs in counts]
DISTANT = 2.2  # the redshift from which quasars take on the colours of stars
BORROWED_SHARE = 0.2
_CHUNK = 4000


def describe(objects: LightCurves, groups: Array, any_length: bool = False) -> Quantities:
    """Quantities with their truth: `is_quasar`, `redshift`, `group`, and whether the colours are `borrowed`."""
    rules = objects.survey.rules.copy()
    if any_length:
        rules["min_good"] = MIN_FIT_EPOCHS
    quantities = quantities_of(measure(objects.curves, rules).history, objects.headers["ebv"], objects.survey)
    truth = {"is_quasar": objects.is_quasar, "redshift": objects.redshifts, "group": groups}
    return quantities | truth | {"borrowed": np.zeros(len(objects), bool)}


def simulated_stars(
    objects: LightCurves,
    population: Population,
    cadences: Cadences,
    count: int,
    rng: np.random.Generator,
    any_length: bool = False,
) -> Quantities:
    parts = []
    for start in range(0, count, _CHUNK):
        made = simulate_objects(population, cadences, objects.survey, np.zeros(min(_CHUNK, count - start), bool), rng)
        # Stars that share a colour are one object to a self-test.
        parts.append(describe(made.objects, len(objects) + made.colour_rows, any_length))
    return join(parts)


def _stage_limits(number: int) -> tuple[float, float, int, int]:
    baseline, epochs = STAGES[number]
    longest = min((b for b in STAGE_GRID if b > baseline), default=np.inf)
    most = min((n for b, n in STAGES if b == baseline and n > epochs), default=10_000)
    return baseline, longest, max(epochs, MIN_FIT_EPOCHS), most


def _cut(nights: Array, limits: tuple[float, float, int, int], rng: np.random.Generator) -> Array:
    """Some of an object's nights that fall within a stage's limits, or none if a few tries find none."""
    shortest, longest, fewest, most = limits
    for _ in range(8):
        start = nights[0 if longest == np.inf and rng.random() < 0.5 else rng.integers(len(nights))]
        within = nights[(nights >= start) & (nights < start + longest)]
        if len(within) < fewest:
            continue
        count = min(len(within), int(rng.integers(fewest, most)))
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
    rng: np.random.Generator

    def __post_init__(self) -> None:
        curves, measures = self.objects.curves, self.objects.measures()
        self._brightness = measures["mag"][:, I]
        self._nights = curves._replace(points=np.floor(curves.points["mjd"] - self.objects.survey.noon))
        self._distinct = [np.unique(self._nights.run(k)) for k in range(len(self.objects))]

    def _cut_copies(self, members: Array, count: int, stage: int) -> tuple[LightCurves, Array]:
        members = members[np.diff(self.objects.curves.starts)[members] > 0]
        limits = _stage_limits(stage)
        chosen = np.resize(self.rng.permutation(members), count if len(members) else 0)
        kept = [np.isin(self._nights.run(k), _cut(self._distinct[k], limits, self.rng), kind="sort") for k in chosen]
        copies = self.objects.take(chosen).where(np.concatenate([np.zeros(0, bool), *kept]))
        filled = np.diff(copies.curves.starts) > 0
        return copies.take(filled), chosen[filled]

    def _faded(self, copies: LightCurves, sources: Array) -> LightCurves:
        """With as many faint ones as the simulated stars have."""
        amounts = np.nan_to_num(self.rng.uniform(*FAINT_RANGE, len(copies)) - self._brightness[sources]).clip(0)
        amounts *= self.rng.random(len(copies)) < FAINT_SHARE
        return dataclasses.replace(copies, curves=self.population.noise.fade(copies.curves, amounts, self.rng))

    def _with_borrowed_colours(self, quasars: Quantities) -> Quantities:
        """More quasars where they hide among stars: colours from a table, variability from a distant light curve."""
        lenders = np.flatnonzero(quasars["redshift"] > DISTANT)
        lenders = lenders[np.argsort(quasars["redshift"][lenders])]
        count = min(int(BORROWED_SHARE * len(quasars["redshift"])), len(self.distant.redshifts)) * (len(lenders) > 0)
        rows = self.rng.choice(len(self.distant.redshifts), count, replace=False)
        nearest = np.searchsorted(quasars["redshift"][lenders], self.distant.redshifts[rows])
        reach = len(lenders) // 8 + 1
        picks = self.rng.integers((nearest - reach).clip(0), (nearest + reach).clip(max=len(lenders)))
        copies = select(quasars, lenders[picks])
        for names in (COLOURS, SINGLE_COLOURS):
            copies |= dict(zip(names, self.distant.colours[rows].T, strict=True))
        return copies | {"redshift": self.distant.redshifts[rows], "borrowed": np.ones(count, bool)}

    def draw(self, stage: int, quasar_count: int, other_count: int, star_count: int) -> list[Quantities]:
        """Samples aimed at one stage. Cleaning drops points, so a few land in its neighbours."""
        parts = []
        others, sources = self._cut_copies(np.flatnonzero(~self.objects.is_quasar), other_count, stage)
        if len(others):
            parts.append(describe(self._faded(others, sources), sources, any_length=True))
        quasars, sources = self._cut_copies(np.flatnonzero(self.objects.is_quasar), quasar_count, stage)
        if len(quasars):
            parts.append(describe(self._faded(quasars, sources), sources, any_length=True))
            parts.append(self._with_borrowed_colours(parts[-1]))
        if len(quasars) and star_count:
            cadences = Cadences.of(quasars)
            stars = simulated_stars(self.objects, self.population, cadences, star_count, self.rng, any_length=True)
            parts.append(stars)
        return [select(part, part["epochs"] >= MIN_FIT_EPOCHS) for part in parts]
