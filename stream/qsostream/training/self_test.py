"""The paper's self-tests: each training object is classified by all the others."""

import functools
import logging
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from qsostream.model.classifier import BIN_COUNT, BIN_EDGES, BIN_OUTLIER, OUTSIDE_BINS, prior_log_odds
from qsostream.science.compiled import Array
from qsostream.science.density import Density

log = logging.getLogger(__name__)

MIN_OBJECTS = 20  # of each class
MIN_BIN_OBJECTS = 10
_BANDWIDTHS = np.geomspace(0.02, 1.0, 12)  # in standard deviations of the training set
_WIDENINGS = np.geomspace(0.5, 4, 7)
_SEARCH_QUERIES = 8000  # of each class: enough to choose a bandwidth
_OUTLIER_SIGMAS = 5

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_parallel(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """The kernels release the interpreter's lock, so threads use every core."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(work, items))


@dataclass
class Labelled:
    """Feature rows. Rows of one group come from one object, and are always left out together."""

    features: Array
    is_quasar: Array
    groups: Array
    other_weight: float = 1.0  # how many non-quasars each one stands for, in the redshift bins

    def take(self, rows: Array) -> "Labelled":
        return Labelled(self.features[rows], self.is_quasar[rows], self.groups[rows], self.other_weight)

    def left_out(self, members: Array, bandwidths: Array, queries: "Labelled") -> Array:
        """ln density of some rows at each query, without the query's own object."""
        density = Density(self.features[members], bandwidths, self.groups[members])
        return density.log_density(queries.features, queries.groups)

    def log_ratio(self, bandwidths: Array, queries: "Labelled") -> Array:
        quasars = self.left_out(self.is_quasar, bandwidths[0], queries)
        return quasars - self.left_out(~self.is_quasar, bandwidths[1], queries)

    def search_sample(self) -> tuple[Array, Array]:
        """An even sample of each class, and how many rows each of them stands for."""
        classes = [np.flatnonzero(self.is_quasar == value) for value in (True, False)]
        samples = [rows[:: len(rows) // _SEARCH_QUERIES + 1] for rows in classes]
        weights = [np.full(len(some), len(rows) / len(some)) for rows, some in zip(classes, samples, strict=True)]
        return np.concatenate(samples), np.concatenate(weights)

    def scales(self) -> Array:
        return np.maximum(self.features.std(axis=0), 1e-6)


def merit(selected: Array, wanted: Array, weights: Array) -> Array:
    """Completeness × efficiency, along the last axis of `selected`."""
    found = selected @ (wanted * weights)
    return found**2 / np.maximum((wanted @ weights) * (selected @ weights), 1e-9)


def paper_bandwidths(sample: Labelled, prior: float) -> Array:
    """The bandwidth of each class that maximises completeness × efficiency, with features scaled alike."""
    rows, weights = sample.search_sample()
    queries, scales = sample.take(rows), sample.scales()
    trials = [(members, width) for members in (sample.is_quasar, ~sample.is_quasar) for width in _BANDWIDTHS]
    densities = in_parallel(lambda trial: sample.left_out(trial[0], trial[1] * scales, queries), trials)
    quasars, others = np.reshape(densities, (2, len(_BANDWIDTHS), -1))
    merits = merit(quasars[:, None] - others[None] + prior_log_odds(prior) > 0, queries.is_quasar, weights)
    best = np.argwhere(merits == merits.max())
    return _BANDWIDTHS[best[len(best) // 2], None] * scales


def self_test(sample: Labelled, bandwidths: Array, prior: float) -> Array:
    """Which rows the others call quasars."""
    parts = np.array_split(np.arange(len(sample.groups)), os.cpu_count() or 1)
    ratios = in_parallel(lambda rows: sample.log_ratio(bandwidths, sample.take(rows)), parts)
    return np.concatenate(ratios) + prior_log_odds(prior) > 0


def cleaned(sample: Labelled, bandwidths: Array, prior: float) -> Array:
    """The rows that stay after one cleaning pass, which drops non-quasars that look like quasars."""
    keep = sample.is_quasar | ~self_test(sample, bandwidths, prior)
    return keep if len(np.unique(sample.groups[keep & ~sample.is_quasar])) > 1 else np.ones(len(keep), bool)


def redshift_bins(redshifts: Array, colours: Array) -> Array:
    """Each quasar's bin, or OUTSIDE_BINS, or BIN_OUTLIER if it is 5σ from the typical colour of its bin."""
    inside = (redshifts > BIN_EDGES[0]) & (redshifts <= BIN_EDGES[-1])
    bins = np.where(inside, np.searchsorted(BIN_EDGES, redshifts) - 1, OUTSIDE_BINS).astype(np.int8)
    for number in np.unique(bins[inside]):
        rows = np.flatnonzero(bins == number)
        bin_colours = np.ma.masked_invalid(colours[rows])
        far = np.abs(bin_colours - np.ma.median(bin_colours, axis=0)) > _OUTLIER_SIGMAS * bin_colours.std(axis=0) + 1e-9
        bins[rows[far.filled(False).any(axis=1)]] = BIN_OUTLIER
    return bins


def _bin_trials(
    sample: Labelled, bins: Array, bandwidths: Array, prior: float, queries: Labelled
) -> Callable[[int, float], Array]:
    """A function that says which queries a bin selects, given how far its quasars' bandwidth is widened."""
    sets = {int(n): sample.is_quasar & (bins == n) for n in np.unique(bins[sample.is_quasar]) if n != BIN_OUTLIER}
    sums = {n: sample.left_out(members, bandwidths[0], queries) + np.log(members.sum()) for n, members in sets.items()}
    other_count = sample.other_weight * (~sample.is_quasar).sum()
    others = sample.left_out(~sample.is_quasar, bandwidths[1], queries) + np.log(other_count)

    @functools.cache
    def outside(number: int) -> Array:
        total = np.logaddexp.reduce([others, *(part for n, part in sums.items() if n != number)])
        return np.asarray(total - np.log(other_count + sample.is_quasar.sum() - sets[number].sum()))

    return lambda number, wider: (
        sample.left_out(sets[number], bandwidths[0] * wider, queries) - outside(number) + prior_log_odds(prior) > 0
    )


def bin_widenings(sample: Labelled, bins: Array, bandwidths: Array, prior: float, grid: Array = _WIDENINGS) -> Array:
    """For each redshift bin, the widening with the best completeness × efficiency. NaN if the bin is too thin."""
    rows, weights = sample.search_sample()
    weights[~sample.is_quasar[rows]] *= sample.other_weight
    trial = _bin_trials(sample, bins, bandwidths, prior, sample.take(rows))
    result = np.full(BIN_COUNT, np.nan)
    for number in range(BIN_COUNT):
        wanted = sample.is_quasar & (bins == number)
        if len(np.unique(sample.groups[wanted])) >= MIN_BIN_OBJECTS:
            selections = np.array([trial(number, wider) for wider in grid])
            result[number] = grid[merit(selections, wanted[rows], weights).argmax()]
    return result


def bin_selections(
    sample: Labelled, bins: Array, bandwidths: Array, prior: float, widenings: Array, queries: Labelled
) -> dict[int, Array]:
    trial = _bin_trials(sample, bins, bandwidths, prior, queries)
    return {number: trial(number, wider) for number, wider in enumerate(widenings) if wider > 0}


def warn_of_thin_bins(widenings: Array) -> None:
    if thin := [f"{BIN_EDGES[k]}-{BIN_EDGES[k + 1]}" for k in np.flatnonzero(np.isnan(widenings))]:
        log.warning("these redshift bins have under %d quasars, and are left out: %s", MIN_BIN_OBJECTS, ", ".join(thin))
