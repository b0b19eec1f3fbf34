"""How well a model does on labelled light curves. Real and simulated objects are never counted together."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from qsostream.model.candidacy import THRESHOLD, follow_candidacy
from qsostream.model.classifier import Classifier, Scores
from qsostream.model.features import Quantities, join
from qsostream.model.file import Model
from qsostream.model.redshifts import PAPER_PDFS
from qsostream.model.tuning import class_weights
from qsostream.science.compiled import Array
from qsostream.science.cuts import schmidt_box
from qsostream.science.measures import measure_nightly
from qsostream.science.redshift import main_peaks
from qsostream.surveys.light_curves import LightCurves

Rows = list[dict[str, Any]]

PAPER_CLASS_RATIO = 72_680 / 13_221  # non-quasars to quasars in the paper's training set
_REDSHIFT_EDGES = np.array([0, 0.4, 0.8, 1.2, 1.6, 2.0, 2.4, 2.7, 3.0, 3.5, 4.0, 6.0])
_MAGNITUDE_EDGES = np.array([14, 18, 18.5, 19, 19.5, 20, 20.5, 21, 21.5, 22, 24])
_PROBABILITY_EDGES = np.array([0, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1.001])
_DAYS = (30, 60, 120, 365, 730, 1460, 2190, 2920, 3650)
_EPOCHS = (10, 12, 15, 20, 30, 45, 60, 100)
_LATE_STARTS = (150, 500)  # days; an old survey's first years are too sparse to reach the young stages
_CHUNK = 1000


def share(hits: Array) -> float:
    return float(hits.mean()) if len(hits) else np.nan


def efficiency(completeness: float, false_rate: float, class_ratio: float) -> float:
    """The share of quasars among those selected, with `class_ratio` non-quasars for each quasar."""
    return completeness / (completeness + class_ratio * false_rate) if completeness + false_rate > 0 else np.nan


def _bins(values: Array, edges: Array) -> Iterator[tuple[float, float, Array]]:
    for low, high in pairwise(edges):
        if (inside := (values >= low) & (values < high)).any():
            yield float(low), float(high), inside


def selected_in_bins(classifier: Classifier, scores: Scores) -> Array:
    return np.any(classifier.score_bins(scores).probability > THRESHOLD, axis=1)


@dataclass
class Evaluation:
    model: Model
    objects: LightCurves
    class_ratio: float = PAPER_CLASS_RATIO

    def __post_init__(self) -> None:
        objects = self.objects
        self.quantities = self._quantities(objects.measures(), objects.headers)
        self.scores = self.model.classifier.score(self.quantities)
        self.scored, self.selected = self.scores.stage >= 0, self.scores.probability > THRESHOLD
        self.origins = np.where(objects.headers["simulated"] > 0, "simulated", "real")

    def _quantities(self, measures: Array, headers: Array) -> Quantities:
        return self.model.quantities(measures, headers, [self.objects.survey] * len(headers))

    def _classes(self) -> Iterator[tuple[dict[str, str], Array]]:
        for origin, label in sorted(set(zip(self.origins.tolist(), self.objects.labels.tolist(), strict=True))):
            yield (
                {"sample": origin, "class": label},
                (self.origins == origin) & (self.objects.labels == label),
            )

    def _pairings(self) -> Iterator[tuple[dict[str, str], Array, Array]]:
        """Each sample of quasars with each sample of non-quasars, or with none if there is none."""
        sides = [
            {
                origin: members
                for origin in ("real", "simulated")
                if (members := side & (self.origins == origin) & self.scored).any()
            }
            for side in (self.objects.is_quasar, ~self.objects.is_quasar)
        ]
        for quasar_origin, quasars in sides[0].items():
            for other_origin, others in (sides[1] or {"none": np.zeros_like(quasars)}).items():
                yield {"quasars": quasar_origin, "non_quasars": other_origin}, quasars, others

    def _rates(self, selected: Array, quasars: Array, others: Array) -> dict[str, float]:
        found, false_rate = share(selected[quasars]), share(selected[others])
        return {
            "completeness": found,
            "false_rate": false_rate,
            "efficiency": efficiency(found, false_rate, self.class_ratio),
        }

    def selection(self) -> Rows:
        either = self.selected | selected_in_bins(self.model.classifier, self.scores)
        return [
            names
            | {
                "objects": members.sum(),
                "scored": (own := members & self.scored).sum(),
                "selected": share(self.selected[own]),
            }
            | {"or_in_a_bin": share(either[own]), "unusual": share(self.scores.unusual[own])}
            for names, members in self._classes()
        ]

    def methods(self) -> Rows:
        box = schmidt_box(self.quantities["A_r"], self.quantities["gamma_r"]) == 1
        return [
            names | {"method": method} | self._rates(selected, quasars, others)
            for names, quasars, others in self._pairings()
            for method, selected in (("this model", self.selected), ("Schmidt box", box))
        ]

    def by_redshift(self) -> Rows:
        """Non-quasars have no redshift, so efficiency is against z_phot."""
        estimates = self.model.redshifts.estimates(self.model.redshifts.best_pdfs(self.quantities))["z_phot"]
        rows = []
        for names, quasars, others in self._pairings():
            for low, high, inside in _bins(self.objects.redshifts, _REDSHIFT_EDGES):
                placed = self._rates(self.selected & (estimates >= low) & (estimates < high), quasars, others)
                own = {
                    "objects": (quasars & inside).sum(),
                    "completeness": share(self.selected[quasars & inside]),
                }
                rows.append(names | {"low": low, "high": high} | own | {"efficiency": placed["efficiency"]})
        return rows

    def by_magnitude(self) -> Rows:
        return [
            names
            | {"low": low, "high": high, "objects": (quasars & inside).sum()}
            | self._rates(self.selected, quasars & inside, others & inside)
            for names, quasars, others in self._pairings()
            for low, high, inside in _bins(self.quantities["dereddened_i"], _MAGNITUDE_EDGES)
        ]

    def redshifts(self) -> Rows:
        """For the selected quasars."""
        estimators, truth = self.model.redshifts, self.objects.redshifts
        best, pdfs = (
            estimators.estimates(estimators.best_pdfs(self.quantities)),
            estimators.paper_pdfs(self.quantities),
        )
        found = {"z_phot": np.transpose([best["z_phot"], best["z_phot_low"], best["z_phot_high"]])}
        found |= {f"photoz_{name}_best": main_peaks(pdfs[name])[:, :3] for name in PAPER_PDFS}
        rows = []
        for names, members in self._classes():
            for name, values in found.items():
                own = members & self.selected & np.isfinite(truth + values[:, 0])
                (z, low, high), true = values[own].T, truth[own]
                hits = {
                    "within_0.1": abs(z - true) < 0.1,
                    "within_0.3": abs(z - true) < 0.3,
                    "in_interval": (low <= true) & (true <= high),
                }
                rows += [
                    names | {"estimator": name, "objects": own.sum()} | {k: share(v) for k, v in hits.items()}
                ] * int(own.any())
        return rows

    def _nightly(self, last_days: float = np.inf) -> Quantities:
        """Every night's score, as if each object had first been seen so many days before its last point."""
        curves, parts = self.objects.curves, []
        ends = np.zeros(len(self.objects))
        np.maximum.at(ends, curves.owners, curves.points["mjd"])
        objects = self.objects.where(curves.points["mjd"] > ends[curves.owners] - last_days)
        for start in range(0, len(self.objects), _CHUNK):
            some = objects.take(np.arange(start, min(start + _CHUNK, len(self.objects))))
            measures, owners, times = measure_nightly(some.curves, some.survey.rules)
            quantities = self._quantities(measures, some.headers[owners])
            scores = self.model.classifier.score(quantities)
            standing, switched = follow_candidacy(np.zeros(len(some), bool), owners, scores.probability)
            part = {
                "owner": owners + start,
                "days": times - times[np.searchsorted(owners, owners)],
                "epochs": quantities["epochs"],
            }
            parts.append(
                part
                | {
                    "standing": standing,
                    "switched": switched,
                    "stage": scores.stage,
                    "probability": scores.probability,
                }
            )
        return join(parts)

    def _discovery(self, nightly: Quantities) -> Rows:
        rows = []
        for clock, limits in (("days", _DAYS), ("epochs", _EPOCHS)):
            for limit in limits:
                standing, so_far = np.zeros(len(self.objects), bool), nightly[clock] <= limit
                standing[nightly["owner"][so_far]] = nightly["standing"][so_far]  # the last night of each stands
                rows += [
                    names | {"clock": clock, "reached": limit, "candidates": share(standing[own])}
                    for names, own in self._classes()
                ]
        return rows

    def _retractions(self, nightly: Quantities) -> Rows:
        raised, retracted = (
            np.bincount(nightly["owner"], nightly["switched"] & (nightly["standing"] == now), len(self.objects))
            for now in (True, False)
        )
        return [
            names
            | {
                "ever_candidates": (raised[own] > 0).sum(),
                "ever_retracted": share(retracted[own & (raised > 0)] > 0),
            }
            | {"retractions": int(retracted[own].sum())}
            for names, own in self._classes()
        ]

    def _reliability(self, nightly: Quantities) -> Rows:
        rows, classifier = [], self.model.classifier
        for names, quasars, others in self._pairings():
            for number, stage in enumerate(classifier.stages):
                own = (nightly["stage"] == number) & (quasars | others)[nightly["owner"]]
                is_quasar, probability = quasars[nightly["owner"][own]], nightly["probability"][own]
                if is_quasar.all() or not is_quasar.any():
                    continue
                weights, edge = (
                    class_weights(is_quasar, classifier.prior),
                    {"from_days": int(stage.min_baseline), "from_epochs": stage.min_epochs},
                )
                for _, _, inside in _bins(probability, _PROBABILITY_EDGES):
                    means = (
                        float(np.average(values[inside], weights=weights[inside]))
                        for values in (probability, is_quasar)
                    )
                    count = len(np.unique(nightly["owner"][own][inside]))
                    rows.append(
                        names | edge | {"objects": count} | dict(zip(("predicted", "observed"), means, strict=True))
                    )
        return rows

    def tables(self) -> dict[str, Rows]:
        nightly = self._nightly()
        return {
            "selection": self.selection(),
            "methods": self.methods(),
            "by_redshift": self.by_redshift(),
            "by_magnitude": self.by_magnitude(),
            "redshifts": self.redshifts(),
            "discovery": self._discovery(nightly),
            "retractions": self._retractions(nightly),
            "reliability": self._reliability(join([nightly, *map(self._nightly, _LATE_STARTS)])),
        }
