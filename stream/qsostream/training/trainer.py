"""Trains a model from labelled light curves."""

import dataclasses
import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qsostream.errors import QsostreamError
from qsostream.model.classifier import Classifier
from qsostream.model.features import Quantities, check_features, join, select
from qsostream.model.file import Model, SurveyTraining
from qsostream.model.redshifts import infrared_colours
from qsostream.science.points import NO_MAGNITUDE
from qsostream.simulation.population import Population, learn_population, synthetic_population
from qsostream.surveys.dust import filled_ebv
from qsostream.surveys.external import ExternalTables
from qsostream.surveys.light_curves import LightCurves, id_hashes, is_held_out
from qsostream.surveys.reference import Reference
from qsostream.training import self_test
from qsostream.training.redshift_training import KnownRedshifts, train_redshifts
from qsostream.training.samples import DISTANT, Sampler, describe, simulated_rubin, simulated_stars
from qsostream.training.self_test import MIN_OBJECTS
from qsostream.training.stages import STREAM_FEATURES, Recipe, train_stage, train_staged, usable_features

log = logging.getLogger(__name__)


_COPIES = 6  # of each labelled object in a stage
_MOST_COPIES = 12_000  # of a class in a stage
_MOST_RUBIN = 60_000
_RUBIN_PRIOR = 0.5  # of a non-quasar: about half of the real objects that alert for 10 visits are AGN


@dataclass
class Training:
    """Everything that a model is made from. What `reference` lacks is taken from `inherited`."""

    objects: LightCurves
    recipe: Recipe
    reference: Reference
    external: ExternalTables
    inherited: Model | None
    simulate_stars: bool | None = None  # None: for the paper's recipe, only if labelled non-quasars are scarce
    holdout: float = 0.0
    seed: int = 0

    def _reference_or_inherited(self, name: str) -> Any:
        found = getattr(self.reference, name)
        return getattr(self.inherited, name, None) if found is None else found

    def _training_objects(self) -> LightCurves:
        objects = self.objects.take((self.objects.labels != "") & ~is_held_out(self.objects.ids, self.holdout))
        if (count := objects.is_quasar.sum()) < MIN_OBJECTS:
            raise QsostreamError(f"only {count} light curves are labelled as quasars, and {MIN_OBJECTS} are needed")
        objects.headers["ebv"] = filled_ebv(objects.headers, *map(self._reference_or_inherited, ("dust", "sky_dust")))
        return objects.where(objects.curves.points["flags"] & NO_MAGNITUDE == 0)

    def _cut_samples(self, sampler: Sampler, simulating: bool) -> list[Quantities]:
        is_quasar = sampler.objects.is_quasar
        quasars, others = (min(_COPIES * members.sum(), _MOST_COPIES) for members in (is_quasar, ~is_quasar))
        invented = max(int(1.8 * quasars) - others, quasars // 2, 2000) if simulating and self.recipe.staged else 0
        draws = self_test.in_parallel(
            lambda stage: sampler.draw(stage, quasars, others, invented, self.seed), range(len(sampler.stages))
        )
        return [part for draw in draws for part in draw]

    def run(self, on_step: Callable[[str], None] = lambda _: None) -> Model:
        check_features(self.recipe.features)
        rng, recipe = np.random.default_rng(self.seed), self.recipe
        on_step("Measuring light curves")
        objects = self._training_objects()
        quasars, others = int(objects.is_quasar.sum()), int((~objects.is_quasar).sum())
        simulating = self.simulate_stars
        if simulating is None:
            simulating = others < quasars / 2 or recipe.second_stage
        fallback = Population.of(self.inherited)
        population = learn_population(objects, self.reference.split(self.holdout, held_out=False), fallback)
        # Held-out objects stay out of the tables too.
        table = self.reference.quasars_apart_from(self.objects.headers["ra"], self.objects.headers["dec"])
        whole = describe(objects, np.arange(len(objects)))
        if recipe.features is STREAM_FEATURES:
            recipe = dataclasses.replace(
                recipe, features=usable_features(recipe.features, select(whole, objects.is_quasar))
            )

        on_step("Making training sets")
        sampler = Sampler(objects, population, table.take(table.redshifts > DISTANT))
        cut = join(self._cut_samples(sampler, simulating) or [whole])
        on_step("Training the classifier")
        serves_rubin = simulating and recipe.second_stage and "u_g" in recipe.features
        if recipe.staged:
            more = [simulated_rubin(objects, population, min(10 * quasars, _MOST_RUBIN), rng)] if serves_rubin else []
            classifier = train_staged(cut, more, sampler.stages, recipe, self.seed)
        else:
            more = [simulated_stars(objects, population, 5 * quasars, rng)] if simulating else []
            classifier = Classifier(list(recipe.features), recipe.prior, [train_stage(join([whole, *more]), recipe)[0]])
        self_test.warn_of_thin_bins(classifier.stages[-1].bin_widenings)

        on_step("Training redshifts")
        matches = self.external.columns(objects.headers["ra"], objects.headers["dec"])
        infrared = infrared_colours(whole, matches["J"], matches["H"], matches["KS"])[objects.is_quasar]
        known = KnownRedshifts(
            select(whole, whole["is_quasar"]),
            select(cut, cut["is_quasar"] & ~cut["invented"]),
            sampler.hosted(quasars // 2, rng),
            table,
        )
        redshifts = train_redshifts(known, infrared, population, getattr(self.inherited, "redshifts", None), rng)
        redshifts.refraction = self.reference.refraction or redshifts.refraction

        kind = "simulated" if objects.headers["simulated"].all() else "labelled"
        description = f"{quasars:,} {kind} quasars and {others:,} {'simulated ' * (kind == 'simulated')}other objects"
        stand_in = synthetic_population(population, objects.survey, rng) if objects.survey.name == "sdss" else fallback
        return Model(
            classifier,
            redshifts,
            stand_in.stored() if stand_in else None,
            self._reference_or_inherited("dust"),
            self._reference_or_inherited("k_correction"),
            np.sort(id_hashes(objects.ids)),
            f"{description}, with simulated contaminants" if simulating else description,
            self._reference_or_inherited("sky_dust"),
            priors={"rubin": _RUBIN_PRIOR} if serves_rubin and objects.survey.name != "rubin" else {},
        )


def with_survey(base: Model, survey: str, trained: Model) -> Model:
    """`base`, with another model's classifier and redshifts for one survey."""
    training = SurveyTraining(trained.classifier, trained.redshifts, trained.description)
    return dataclasses.replace(
        base, surveys=base.surveys | {survey: training}, seen=np.union1d(base.seen, trained.seen)
    )
