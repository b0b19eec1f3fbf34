"""Trains the redshift estimators."""

import logging
from typing import NamedTuple

import numpy as np

from qsostream.model.features import COLOURS, SLOPES, Quantities, feature_matrix, join, select, uses_band
from qsostream.model.redshifts import FIRST_NETWORK_FEATURES, Redshifts
from qsostream.science.compiled import Array, Pdfs
from qsostream.science.network import COARSE_GRID, Network
from qsostream.science.redshift import MIN_PER_BIN, Relation, best_estimates, fit_relation
from qsostream.simulation.population import Population
from qsostream.surveys.reference import QuasarTable
from qsostream.training.networks import Schedule, fit_network, untrained

log = logging.getLogger(__name__)
MIN_NETWORK_QUASARS = 1000
_MIN_QUASARS = 2 * MIN_PER_BIN  # for a relation
_FEATURES = (*FIRST_NETWORK_FEATURES, "dereddened_r")
_FEW_BAND_FEATURES = (
    "g_r",
    "dereddened_r",
    "log_A_g",
    "log_A_r",
    "log_drw_sigma_gri",
    "log_drw_tau_gri",
    "log_baseline",
    "log_epochs",
)
_SCHEDULE = Schedule(layers=(128, 96, 64), passes=50, batch_size=256, weight_decay=2e-3)
_FEW_BAND_SCHEDULE = Schedule(layers=(48, 24), passes=25, batch_size=256, weight_decay=1e-2)
_VALIDATION, _FEW_BAND_VALIDATION = 8, 4  # one object in this many sets the width of the interval
_COLOUR_JITTER, _JITTER = 0.012, 0.04
_TABLE_PENALTY = 0.03  # single-epoch colours fill a bin only if the light curves are too few
_HIDDEN = {"u": 0.1, "uiz": 0.05}  # bands to hide, and how often


class KnownRedshifts(NamedTuple):
    whole: Quantities  # quasars' whole light curves
    cut: Quantities  # their cut and faded copies
    hosted: list[Quantities]  # copies with host galaxies
    table: QuasarTable  # other quasars' colours


class _Examples(NamedTuple):
    inputs: Array
    redshifts: Array
    weights: Array
    rows_a_pass: int


def _relation(name: str, redshifts: Array, features: Array, penalties: Array | float = 0.0) -> Relation | None:
    known = np.isfinite(features).all(axis=1) & np.isfinite(redshifts)
    if known.sum() >= _MIN_QUASARS:
        return fit_relation(redshifts[known], features[known], np.broadcast_to(penalties, known.shape)[known])
    if known.any():
        log.warning("no redshift relation for %s: %d quasars have them, of %d needed", name, known.sum(), _MIN_QUASARS)
    return None


def without_spikes(redshifts: Array) -> Array:
    """Weights that level a set which was chosen in a narrow range of redshift, so that it is no prior."""
    bins = (redshifts / 0.05).astype(int)
    counts = np.bincount(bins)
    around = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(counts, 4, "edge"), 9), axis=1)
    return np.minimum(1.5 * (around + 1) / np.maximum(counts, 1), 1)[bins]


def augment(inputs: Array, names: tuple[str, ...], rng: np.random.Generator) -> Array:
    result = inputs + rng.normal(size=inputs.shape) * np.where(np.isin(names, COLOURS), _COLOUR_JITTER, _JITTER)
    for bands, share in _HIDDEN.items():
        result[np.ix_(rng.random(len(result)) < share, np.array([uses_band(name, bands) for name in names]))] = np.nan
    result[rng.random(result.shape) < 0.01] = np.nan
    return result


def _fit(
    sets: list[_Examples], names: tuple[str, ...], schedule: Schedule, blur: float, rng: np.random.Generator
) -> Network:
    blank = untrained(sets[0].inputs)

    def draw() -> tuple[Array, Array]:
        filled = [examples for examples in sets if len(examples.weights)]
        rows = [rng.choice(len(one.weights), one.rows_a_pass, p=one.weights / one.weights.sum()) for one in filled]
        inputs = np.vstack([one.inputs[chosen] for one, chosen in zip(filled, rows, strict=True)])
        redshifts = np.concatenate([one.redshifts[chosen] for one, chosen in zip(filled, rows, strict=True)])
        redshifts = redshifts + rng.normal(0, 0.015 + blur * redshifts)
        bins = np.rint((redshifts - COARSE_GRID[0]) / np.diff(COARSE_GRID)[0]).clip(0, len(COARSE_GRID) - 1)
        order = rng.permutation(len(bins))
        return blank.encode(augment(inputs[order], names, rng)), bins[order].astype(int)

    return fit_network(blank, draw, len(COARSE_GRID), schedule, seed=0)


def _interval_level(pdfs: Pdfs, redshifts: Array) -> float:
    levels, weights = np.arange(0.4, 0.9, 0.01), without_spikes(redshifts)
    intervals = (best_estimates(pdfs, level) for level in levels)
    coverage = [np.average((one.low <= redshifts) & (redshifts <= one.high), weights=weights) for one in intervals]
    return float(levels[np.abs(np.subtract(coverage, 0.68)).argmin()])


def _examples(quantities: Quantities, names: tuple[str, ...], validation: int, rows_a_pass: int) -> _Examples:
    kept = select(quantities, np.isfinite(quantities["redshift"]) & (quantities["group"] % validation > 0))
    weights = without_spikes(kept["redshift"]) if len(kept["redshift"]) else np.zeros(0)
    return _Examples(feature_matrix(kept, names), kept["redshift"], weights, rows_a_pass)


def _five_band_network(known: KnownRedshifts, rng: np.random.Generator) -> Network:
    parts = [(known.whole, 10_000), (known.cut, 16_000), *((hosted, 1500) for hosted in known.hosted)]
    sets = [_examples(quantities, _FEATURES, _VALIDATION, rows) for quantities, rows in parts]
    table, inputs = known.table, np.full((len(known.table.i), len(_FEATURES)), np.nan)
    columns = dict(zip(COLOURS, table.colours.T, strict=True))
    for name, values in (columns | {"dereddened_i": table.i, "dereddened_r": table.i + columns["r_i"]}).items():
        inputs[:, _FEATURES.index(name)] = values
    return _fit([*sets, _Examples(inputs, table.redshifts, np.ones(len(inputs)), 24_000)], _FEATURES, _SCHEDULE, 0, rng)


def _few_band_network(known: KnownRedshifts, population: Population, rng: np.random.Generator) -> Network:
    """A survey's own AGN may all be near. Its faintest lend their light curves to the colours of distant quasars."""
    names, validation = _FEW_BAND_FEATURES, _FEW_BAND_VALIDATION
    sets = [_examples(quantities, names, validation, 10_000) for quantities in (known.whole, known.cut)]
    everything = join([known.whole, known.cut])
    faint = np.flatnonzero(
        (everything["dereddened_r"] > np.nanmedian(everything["dereddened_r"])) & (everything["redshift"] > 0.5)
    )
    if len(faint):
        lent = select(everything, rng.choice(faint, len(population.quasar_redshifts)))
        lent["g_r"] = population.quasar_colours[:, 1] + 0 * lent["g_r"]
        sets.append(
            _Examples(feature_matrix(lent, names), population.quasar_redshifts, np.ones(len(lent["g_r"])), 1600)
        )
    return _fit(sets, names, _FEW_BAND_SCHEDULE, 0.05, rng)


def train_redshifts(
    known: KnownRedshifts,
    infrared: Array,
    population: Population,
    inherited: Redshifts | None,
    rng: np.random.Generator,
) -> Redshifts:
    """What the data is too small for is taken from `inherited`."""
    whole, table = known.whole, known.table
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
            result.network, result.network_features = inherited.network, inherited.network_features
            result.interval_level = inherited.interval_level
        return result
    if np.isfinite(colours[:, 2:]).mean() > 0.6:
        result.network, result.network_features, validation = (
            _five_band_network(known, rng),
            list(_FEATURES),
            _VALIDATION,
        )
    else:
        result.network = _few_band_network(known, population, rng)
        result.network_features, validation = list(_FEW_BAND_FEATURES), _FEW_BAND_VALIDATION
    rows = np.isfinite(z) & (whole["group"] % validation == 0)
    pdfs = result.network.pdfs(feature_matrix(select(whole, rows), result.network_features))
    result.interval_level = _interval_level(pdfs, z[rows])
    return result
