"""Trains the redshift estimators."""

import logging
from typing import NamedTuple

import numpy as np

from qsostream.model.features import COLOURS, SLOPES, Quantities, feature_matrix
from qsostream.model.redshifts import Redshifts, network_inputs
from qsostream.science.compiled import Array, Pdfs
from qsostream.science.network import COARSE_GRID, Network
from qsostream.science.redshift import MIN_PER_BIN, Relation, best_estimates, fit_relation
from qsostream.surveys.reference import QuasarTable

log = logging.getLogger(__name__)

MIN_NETWORK_QUASARS = 1000
_MIN_QUASARS = 2 * MIN_PER_BIN  # for a relation
_LAYERS = (128, 96, 64)
_PASSES = 50
_VALIDATION = 8  # one object in this many sets the width of the interval
_COLOUR_JITTER = 0.012  # mag
_TABLE_PENALTY = 0.03  # single-epoch colours fill a bin only if the light curves are too few
# Columns of network_inputs to hide, and how often: no u; only g and r.
_HIDDEN = (([0], 0.15), ([0, 2, 3, 4], 0.06))


def _relation(name: str, redshifts: Array, features: Array, penalties: Array | float = 0.0) -> Relation | None:
    known = np.isfinite(features).all(axis=1) & np.isfinite(redshifts)
    if known.sum() >= _MIN_QUASARS:
        return fit_relation(redshifts[known], features[known], np.broadcast_to(penalties, known.shape)[known])
    if known.any():
        log.warning("no redshift relation for %s: %d quasars have them, of %d needed", name, known.sum(), _MIN_QUASARS)
    return None


def augment(inputs: Array, rng: np.random.Generator) -> Array:
    result = inputs.copy()
    result[:, : len(COLOURS)] += rng.normal(0, _COLOUR_JITTER, (len(inputs), len(COLOURS)))
    result[:, len(COLOURS) :] += rng.normal(0, 0.04, result[:, len(COLOURS) :].shape)
    for columns, share in _HIDDEN:
        result[np.flatnonzero(rng.random(len(result)) < share)[:, None], columns] = np.nan
    result[rng.random(result.shape) < 0.01] = np.nan
    return result


class _Examples(NamedTuple):
    inputs: Array
    redshifts: Array
    rows_a_pass: int

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        rows = rng.integers(len(self.redshifts), size=self.rows_a_pass)
        return self.inputs[rows], self.redshifts[rows]


def _fit_network(sets: list[_Examples], rng: np.random.Generator) -> Network:
    """Every pass sees fresh noise, and late passes are averaged."""
    from sklearn.neural_network import MLPClassifier

    known = np.ma.masked_invalid(sets[0].inputs)
    network = Network(known.mean(axis=0).filled(0), known.std(axis=0).filled(1) + 1e-3, [], [])
    learner = MLPClassifier(_LAYERS, alpha=2e-3, batch_size=256, learning_rate_init=2e-3, random_state=0)
    classes = np.arange(len(COARSE_GRID))
    snapshots = []
    for number in range(_PASSES):
        draws = [examples.draw(rng) for examples in sets if len(examples.redshifts)]
        inputs, redshifts = map(np.concatenate, zip(*draws, strict=True))
        labels = np.rint((redshifts + rng.normal(0, 0.015, len(inputs)) - COARSE_GRID[0]) / np.diff(COARSE_GRID)[0])
        labels = labels.clip(0, classes[-1]).astype(int)
        learner.partial_fit(network.encode(augment(inputs, rng)), labels, classes=classes)
        if number >= 0.7 * _PASSES:
            snapshots.append([part.copy() for part in (*learner.coefs_, *learner.intercepts_)])
    parts = [np.mean(versions, axis=0).astype(np.float32) for versions in zip(*snapshots, strict=True)]
    parts = [np.where(np.abs(part) < 1e-8, 0, part) for part in parts]  # denormal weights are slow
    network.weights = parts[: len(parts) // 2]
    network.biases = parts[len(parts) // 2 :]
    return network


def _interval_level(pdfs: Pdfs, redshifts: Array) -> float:
    levels = np.arange(0.5, 0.9, 0.01)
    intervals = (best_estimates(pdfs, level) for level in levels)
    coverage = np.array([np.mean((bounds.low <= redshifts) & (redshifts <= bounds.high)) for bounds in intervals])
    return float(levels[np.abs(coverage - 0.68).argmin()])


def train_redshifts(
    whole: Quantities,
    cut: Quantities,
    table: QuasarTable,
    infrared: Array,
    inherited: Redshifts | None,
    rng: np.random.Generator,
) -> Redshifts:
    """From quasars' whole light curves, their cut and faded copies, and a table of other quasars' colours.

    What the data is too small for is taken from `inherited`.
    """
    z, colours = whole["redshift"], feature_matrix(whole, COLOURS)
    penalties = np.repeat([0, _TABLE_PENALTY], [len(z), len(table.redshifts)])
    result = Redshifts(
        colours=_relation("ugriz colours", np.append(z, table.redshifts), np.r_[colours, table.colours], penalties),
        refraction=_relation("auPar and agPar", z, feature_matrix(whole, SLOPES)),
        infrared=_relation("JHK colours", z, np.c_[colours, infrared]),
        network=None,
        interval_level=0.68,
    )
    if inherited:
        result.colours = result.colours or inherited.colours
        result.refraction = result.refraction or inherited.refraction
    if (count := np.isfinite(z).sum()) < MIN_NETWORK_QUASARS:
        log.warning("z_phot is not trained: %d quasars have redshifts, of %d needed", count, MIN_NETWORK_QUASARS)
        if inherited:
            result.network = inherited.network
            result.interval_level = inherited.interval_level
        return result
    sets = []
    for quasars, size in ((whole, 10_000), (cut, 14_000)):
        rows = np.isfinite(quasars["redshift"]) & (quasars["group"] % _VALIDATION > 0)
        sets.append(_Examples(network_inputs(quasars)[rows], quasars["redshift"][rows], size))
    unmeasured = np.full((len(table.i), sets[0].inputs.shape[1] - len(COLOURS) - 1), np.nan)
    sets.append(_Examples(np.c_[table.colours, table.i, unmeasured], table.redshifts, 24_000))
    result.network = _fit_network(sets, rng)
    rows = np.isfinite(z) & (whole["group"] % _VALIDATION == 0)
    result.interval_level = _interval_level(result.network.pdfs(network_inputs(whole)[rows]), z[rows])
    return result
