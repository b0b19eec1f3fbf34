"""Trains a model from labelled light curves."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qsostream.errors import QsostreamError
from qsostream.model.classifier import OUTSIDE_BINS, Classifier, Stage, stage_numbers
from qsostream.model.features import COLOURS, Quantities, check_features, feature_matrix, join, select
from qsostream.model.file import Model
from qsostream.model.redshifts import infrared_colours
from qsostream.science.compiled import Array
from qsostream.simulation.population import Population, learn_population, synthetic_population
from qsostream.surveys.dust import DustGrid, filled_ebv
from qsostream.surveys.external import ExternalTables
from qsostream.surveys.light_curves import LightCurves, id_hashes, is_held_out
from qsostream.surveys.reference import Reference
from qsostream.training import self_test, tuning
from qsostream.training.redshift_training import train_redshifts
from qsostream.training.samples import DISTANT, STAGES, Sampler, describe, simulated_stars
from qsostream.training.self_test import MIN_OBJECTS, Labelled

log = logging.getLogger(__name__)

PAPER_FEATURES = (*COLOURS, "A_g", "gamma_g", "A_r", "gamma_r")
STREAM_FEATURES = (
    *(*COLOURS, "log_A_g", "gamma_g", "log_A_r", "gamma_r"),
    *("drw_evidence_gri", "log_drw_sigma_gri", "log_err_u"),
)
_COPIES = 2  # of each labelled object in a stage
_MOST_COPIES = 14_000  # of a class in a stage, for the size of the file and the speed of a score
_STARS_A_QUASAR = 3
_LEAST_RARE_SWING = 0.6  # mag


@dataclass(frozen=True)
class Recipe:
    features: tuple[str, ...]
    prior: float  # of a non-quasar
    staged: bool  # a calibrated training set for each age of light curve, or the paper's single one
    clean: bool


RECIPES = {
    "stream": Recipe(STREAM_FEATURES, prior=0.9, staged=True, clean=False),
    "paper": Recipe(PAPER_FEATURES, prior=0.95, staged=False, clean=True),
}


def labelled_rows(quantities: Quantities, features: tuple[str, ...]) -> tuple[Labelled, Array]:
    """The objects that have every feature, and where they are. Says which feature is short if too few do."""
    matrix = feature_matrix(quantities, features)
    for name, members in (("quasars", quantities["is_quasar"]), ("non-quasars", ~quantities["is_quasar"])):
        known = np.isfinite(matrix[members])
        if (count := len(np.unique(quantities["group"][members][known.all(axis=1)]))) < MIN_OBJECTS:
            scarcest = f"; the scarcest is {features[known.sum(axis=0).argmin()]}" if count < members.sum() else ""
            raise QsostreamError(f"only {count} {name} have every feature, and {MIN_OBJECTS} are needed{scarcest}")
    rows = np.flatnonzero(np.isfinite(matrix).all(axis=1))
    return Labelled(matrix[rows], quantities["is_quasar"][rows], quantities["group"][rows]), rows


def train_stage(quantities: Quantities, recipe: Recipe, edge: tuple[float, int] = (0.0, 0)) -> Stage:
    sample, rows = labelled_rows(quantities, recipe.features)
    names = list(recipe.features)
    if recipe.staged:
        sample.features = sample.features.astype(np.float16).astype(float)  # as the file will hold them
        bandwidths = tuning.tuned_bandwidths(sample, names, recipe.prior, np.random.default_rng(0))
    else:
        bandwidths = self_test.paper_bandwidths(sample, recipe.prior)
    if recipe.clean:
        keep = self_test.cleaned(sample, bandwidths, recipe.prior)
        sample, rows = sample.take(keep), rows[keep]
    calibration, rare_levels = tuning.calibrate_patterns(sample, names, bandwidths, recipe.prior)
    bins = np.full(len(rows), OUTSIDE_BINS, np.int8)
    quasars = select(quantities, rows[sample.is_quasar])
    bins[sample.is_quasar] = self_test.redshift_bins(quasars["redshift"], feature_matrix(quasars, COLOURS))
    stored = sample.features.astype(np.float16 if recipe.staged else np.float32)
    return Stage(
        *edge,
        quasars=stored[sample.is_quasar],
        others=stored[~sample.is_quasar],
        bandwidths=bandwidths,
        calibration=calibration if recipe.staged else np.zeros((0, 2)),
        rare_levels=rare_levels,
        rare_swing=max(float(np.quantile(np.nan_to_num(quasars["swing"]), 0.999)), _LEAST_RARE_SWING),
        quasar_bins=bins[sample.is_quasar],
        bin_widenings=self_test.bin_widenings(sample, bins, bandwidths, recipe.prior),
    )


def _train_stages(samples: Quantities, recipe: Recipe) -> list[Stage]:
    numbers = stage_numbers(STAGES, samples["baseline"], samples["epochs"])

    def train(number: int) -> Stage | None:
        try:
            return train_stage(select(samples, numbers == number), recipe, STAGES[number])
        except QsostreamError as error:
            log.warning("no stage from %d days and %d epochs, so a younger one serves: %s", *STAGES[number], error)
            return None

    stages = [stage for stage in self_test.in_parallel(train, range(len(STAGES))) if stage]
    return stages or [train_stage(samples, recipe)]


@dataclass
class Training:
    """Everything that a model is made from. What `reference` lacks is taken from `inherited`."""

    objects: LightCurves
    recipe: Recipe
    reference: Reference
    external: ExternalTables
    inherited: Model | None
    simulate_stars: bool | None = None  # None: only if labelled non-quasars are scarce
    holdout: float = 0.0
    seed: int = 0

    @property
    def _dust(self) -> DustGrid | None:
        return self.reference.dust or (self.inherited.dust if self.inherited else None)

    def _training_objects(self) -> LightCurves:
        objects = self.objects.take((self.objects.labels != "") & ~is_held_out(self.objects.ids, self.holdout))
        if (count := objects.is_quasar.sum()) < MIN_OBJECTS:
            raise QsostreamError(f"only {count} light curves are labelled as quasars, and {MIN_OBJECTS} are needed")
        objects.headers["ebv"] = filled_ebv(objects.headers, self._dust)
        return objects

    def run(self, on_step: Callable[[str], None] = lambda _: None) -> Model:
        check_features(self.recipe.features)
        rng = np.random.default_rng(self.seed)
        inherited, reference = self.inherited, self.reference
        on_step("Measuring light curves")
        objects = self._training_objects()
        quasars = int(objects.is_quasar.sum())
        others = int((~objects.is_quasar).sum())
        simulating = others < quasars / 2 if self.simulate_stars is None else self.simulate_stars
        fallback = Population.of(inherited)
        population = learn_population(objects, reference.split(self.holdout, held_out=False), fallback)
        # Held-out objects stay out of the tables too.
        table = reference.quasars_apart_from(self.objects.headers["ra"], self.objects.headers["dec"])
        whole = describe(objects, np.arange(len(objects)))

        on_step("Making training sets")
        sampler = Sampler(objects, population, table.take(table.redshifts > DISTANT), rng)
        quasar_copies, other_copies = (min(_COPIES * count, _MOST_COPIES) for count in (quasars, others))
        stars = max(quasar_copies * _STARS_A_QUASAR // _COPIES, 2000) if simulating and self.recipe.staged else 0
        draws = [sampler.draw(number, quasar_copies, other_copies, stars) for number in range(len(STAGES))]
        cut = join([whole] if not any(draws) else [part for draw in draws for part in draw])

        on_step("Choosing bandwidths")
        if self.recipe.staged:
            labelled_rows(cut, self.recipe.features)  # one error for a missing feature, not a warning a stage
            stages = _train_stages(cut, self.recipe)
        else:
            extra = [simulated_stars(objects, population, population.cadences, 5 * quasars, rng)] if simulating else []
            stages = [train_stage(join([whole, *extra]), self.recipe)]
        self_test.warn_of_thin_bins(stages[-1].bin_widenings)

        on_step("Training redshifts")
        matches = self.external.columns(objects.headers["ra"], objects.headers["dec"])
        infrared = infrared_colours(whole, matches["J"], matches["H"], matches["KS"])[objects.is_quasar]
        whole = select(whole, whole["is_quasar"])
        cut = select(cut, cut["is_quasar"] & ~cut["borrowed"])
        redshifts = train_redshifts(whole, cut, table, infrared, inherited.redshifts if inherited else None, rng)
        redshifts.refraction = reference.refraction or redshifts.refraction
        kind = "simulated" if objects.headers["simulated"].all() else "labelled"
        description = f"{quasars:,} {kind} quasars and {others:,} {kind} non-quasars"
        stand_in = synthetic_population(population, objects.survey, rng) if objects.survey.name == "sdss" else fallback
        return Model(
            Classifier(list(self.recipe.features), self.recipe.prior, stages),
            redshifts,
            stand_in.stored() if stand_in else None,
            self._dust,
            inherited.k_correction if reference.k_correction is None and inherited else reference.k_correction,
            np.sort(id_hashes(objects.ids)),
            f"{description}, with simulated stars" if simulating else description,
        )
