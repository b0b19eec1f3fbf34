"""Redshift PDFs after Weinstein et al. (2004), and the numbers that sum a PDF up."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qsostream.science.compiled import Array, Pdfs, kernel, scratch

Z_STEP = 0.02
Z_GRID = np.round(np.arange(0.11, 5.5, Z_STEP), 2)  # bin centres
COLOUR_WEIGHT = 5  # against 1 for astrometry, in the paper's sum of the two
MIN_PER_BIN = 40
_LEVELS = (np.arange(20) + 0.5) / 20  # of the quantiles that stand for a PDF
_CLIP = 4.0  # sigma
_SMALLEST_SCATTER = 0.005
_WINDOW = 5  # bins either side: the best estimate has the most probability within 0.1


@dataclass
class Relation:
    """The mean vector and covariance of some features in each bin of Z_GRID. NaN where no quasar is near."""

    means: Array
    covariances: Array

    def pdfs(self, features: Array) -> Array:
        """One PDF a row, summing to 1. Missing features are integrated out; a row with none is NaN."""
        result = np.full((len(features), len(Z_GRID)), np.nan, np.float32)
        covered = np.flatnonzero(np.isfinite(self.means[:, 0]))
        patterns, which = np.unique(np.isfinite(features), axis=0, return_inverse=True)
        for number, known in enumerate(patterns):
            if known.any():
                rows = which.ravel() == number
                factors = np.linalg.cholesky(self.covariances[np.ix_(covered, known, known)])
                observed, means = (
                    np.ascontiguousarray(part[:, known]) for part in (features[rows], self.means[covered])
                )
                pdfs = np.zeros((len(observed), len(Z_GRID)), np.float32)
                _gaussian_pdfs(observed, means, np.linalg.inv(factors), covered, pdfs)
                result[rows] = pdfs
        return result

    def sigmas_from_mean(self, values: Array, redshifts: Array, weights: Array) -> Array:
        """How far a weighted sum of the features lies from its mean at a redshift, in standard deviations."""
        bins = np.abs(np.nan_to_num(redshifts)[:, None] - Z_GRID).argmin(axis=1)
        distance = (values - self.means[bins] @ weights) / np.sqrt(self.covariances[bins] @ weights @ weights)
        return np.where(np.isfinite(redshifts), distance, np.nan)


@kernel
def _gaussian_pdfs(features: Array, means: Array, whiteners: Array, bins: Array, result: Pdfs) -> None:
    """p(b | x) ∝ det W_b exp(−|W_b (x − μ_b)|² / 2), where W_b is the inverse Cholesky factor of bin b's covariance.

    `features` is objects × d, `means` bins × d, and `whiteners` bins × d × d. `bins` indexes Z_GRID.
    """
    volumes, values = scratch(len(bins), np.float64), scratch(len(bins), np.float64)
    for b in range(len(bins)):
        volumes[b] = 1
        for j in range(features.shape[1]):
            volumes[b] *= whiteners[b, j, j]
    for row in range(len(features)):
        least, total = np.inf, 0.0
        for b in range(len(bins)):
            values[b] = 0
            for j in range(features.shape[1]):
                whitened = 0.0
                for k in range(j + 1):
                    whitened += whiteners[b, j, k] * (features[row, k] - means[b, k])
                values[b] += whitened * whitened
            least = min(least, values[b])
        for b in range(len(bins)):
            values[b] = volumes[b] * np.exp((least - values[b]) / 2)
            total += values[b]
        for b in range(len(bins)):
            result[row, bins[b]] = values[b] / total


def fit_relation(redshifts: Array, features: Array, penalties: Array | float = 0.0) -> Relation:
    """Sigma-clipped moments for each bin, widened until it holds MIN_PER_BIN quasars.

    A penalty counts as distance in redshift, so that a poorer sample is used only where a bin is thin.
    """
    width = features.shape[1]
    means = np.full((len(Z_GRID), width), np.nan)
    covariances = np.full((len(Z_GRID), width, width), np.nan)
    for b, centre in enumerate(Z_GRID):
        if np.abs(redshifts - centre).min() > 0.1:
            continue
        distances = np.abs(redshifts - centre) + penalties
        members = features[distances <= max(Z_STEP / 2, np.partition(distances, MIN_PER_BIN - 1)[MIN_PER_BIN - 1])]
        for _ in range(2):
            members = members[
                (np.abs(members - np.median(members, axis=0)) <= _CLIP * members.std(axis=0) + 1e-9).all(axis=1)
            ]
        means[b] = members.mean(axis=0)
        covariances[b] = np.cov(members.T) + _SMALLEST_SCATTER**2 * np.eye(width)
    return Relation(means, covariances)


def slope_likelihoods(relation: Relation, slopes: Array, errors: Array) -> Array:
    """The likelihood of (auPar, agPar) in each bin, with their errors. A missing slope constrains nothing.

    `slopes` and `errors` are objects × 2, in arcsec. With C = the bin's covariance + diag(errors²), and r the
    distance from its mean, this is Student's t of 8 degrees of freedom: (1 + rᵀ C⁻¹ r / 8)⁻⁵ / √det C.
    """
    covered = np.isfinite(relation.means[:, 0])
    known, spread = relation.means[covered], relation.covariances[covered]
    # Beyond the relation's range, any slope that a quasar can have is equally at home.
    means = np.where(covered[:, None], relation.means, known.mean(axis=0))
    covariances = np.where(covered[:, None, None], relation.covariances, spread.mean(axis=0) + np.cov(known.T))
    u, g = np.nan_to_num(slopes[:, None, :] - means).transpose(2, 0, 1)
    noise = np.where(np.isnan(slopes), 1e6, errors**2)
    uu = covariances[:, 0, 0] + noise[:, :1]
    gg = covariances[:, 1, 1] + noise[:, 1:]
    ug = covariances[:, 0, 1]
    determinant = uu * gg - ug**2
    squares = (gg * u * u - 2 * ug * u * g + uu * g * g) / determinant
    return (1 + squares / 8) ** -5 / np.sqrt(determinant)  # Student's t, so that one bad slope vetoes nothing


class Estimates(NamedTuple):
    """One value a PDF."""

    best: Array
    low: Array
    high: Array
    probability: Array


def main_peaks(pdfs: Pdfs) -> Estimates:
    """Each PDF's mode, and the ends and area of the run of bins round it that lie above the uniform level."""
    peaks = Estimates(*np.full((4, len(pdfs)), np.nan))
    _find_peaks(pdfs, peaks)
    return peaks


@kernel
def _find_peaks(pdfs: Pdfs, peaks: Estimates) -> None:
    for row in range(len(pdfs)):
        pdf, top = pdfs[row], 0
        for b in range(len(pdf)):
            top = b if pdf[b] > pdf[top] else top
        if np.isnan(pdf[top]):
            continue
        low, high, area = top, top, pdf[top]
        while low > 0 and pdf[low - 1] > 1 / len(pdf):
            low, area = low - 1, area + pdf[low - 1]
        while high + 1 < len(pdf) and pdf[high + 1] > 1 / len(pdf):
            high, area = high + 1, area + pdf[high + 1]
        peaks.best[row], peaks.probability[row] = Z_GRID[top], min(area, 1.0)
        peaks.low[row] = Z_GRID[low] - Z_STEP / 2
        peaks.high[row] = Z_GRID[high] + Z_STEP / 2


def best_estimates(pdfs: Pdfs, level: float) -> Estimates:
    """The redshift with most probability within 0.1, an interval round it that holds `level`, and that probability."""
    estimates = Estimates(*np.empty((4, len(pdfs))))
    _estimate(pdfs, level, estimates)
    return estimates


@kernel
def _estimate(pdfs: Pdfs, level: float, estimates: Estimates) -> None:
    size = pdfs.shape[1]
    total = scratch(size + 2 * _WINDOW + 2, np.float64)  # total[b + _WINDOW + 1] is the probability below bin b
    for b in range(len(total)):
        total[b] = 0
    for row in range(len(pdfs)):
        running = 0.0
        for b in range(size + _WINDOW):
            running += pdfs[row, b] if b < size else 0.0
            total[b + _WINDOW + 2] = running
        below = total[_WINDOW + 1 :]
        best, most = 0, -1.0
        for b in range(size):
            # A little weight on a narrower window centres the estimate on a sharp peak.
            score = total[b + 2 * _WINDOW + 2] - total[b + 1] + 0.1 * (below[b + 3] - total[b + _WINDOW - 1])
            if score > most:
                best, most = b, score
        low, high, end = 0, size, best + 1
        for start in range(best + 1):
            while end <= size and below[end] - below[start] < level:
                end += 1
            if end > size:
                break
            if end - start <= high - low:
                low, high = start, end
        estimates.best[row] = Z_GRID[best]
        estimates.low[row] = Z_GRID[low] - Z_STEP / 2
        estimates.high[row] = Z_GRID[high - 1] + Z_STEP / 2
        estimates.probability[row] = min(total[best + 2 * _WINDOW + 2] - total[best + 1], 1.0)


def quantiles(pdfs: Pdfs) -> Array:
    """The redshifts at 2.5%, 7.5%, ... 97.5% of each PDF: twenty equally likely values."""
    result = np.full((len(pdfs), len(_LEVELS)), np.nan)
    _find_quantiles(pdfs, result)
    return result


@kernel
def _find_quantiles(pdfs: Pdfs, result: Array) -> None:
    for row in range(len(pdfs)):
        below, found = 0.0, 0
        for b in range(pdfs.shape[1]):
            while found < len(_LEVELS) and below + pdfs[row, b] > _LEVELS[found]:
                result[row, found] = Z_GRID[b] + Z_STEP * ((_LEVELS[found] - below) / pdfs[row, b] - 0.5)
                found += 1
            below += pdfs[row, b]
