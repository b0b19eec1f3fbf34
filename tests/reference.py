"""Plain NumPy and SciPy versions of the kernels, written from the method and not from the kernels."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp


def kept_by_running_median(times, mags):
    centres = 5 * np.floor(times / 5 + 0.5)
    medians = np.array([np.median(mags[np.abs(times - centre) <= 25]) for centre in centres])
    return np.abs(mags - medians) <= 0.25


def objective(times, mags, errs):
    """Equation 8 of the paper, as a function of (A, gamma)."""
    j, k = np.triu_indices(len(times), 1)
    lag, change = np.abs(times[k] - times[j]) / 365.25, np.abs(mags[k] - mags[j])
    noise = errs[j] ** 2 + errs[k] ** 2
    near = change[(lag > 0.5) & (lag < 1.5)]
    centre, weight = (np.median(near), 1 / near.var()) if len(near) >= 3 and near.std() > 0 else (0, 0)

    def value(amplitude, gamma):
        variance = (amplitude * lag**gamma) ** 2 + noise
        return np.mean(np.log(variance) + change**2 / variance) + weight * (amplitude - centre) ** 2

    return value


def minimum(value):
    """The lowest S that a grid search, polished from each of three ranges of gamma, can find."""
    bounds = [(np.log(1e-4), np.log(5)), (0, 2)]
    results = []
    for gammas in ([0, 0.1, 0.25], [0.5, 0.8, 1.1], [1.5, 2]):
        grid = [(a, g) for a in np.linspace(*bounds[0], 20) for g in gammas]
        start = min(grid, key=lambda p: value(np.exp(p[0]), p[1]))
        polished = minimize(lambda p: value(np.exp(p[0]), p[1]), start, method="L-BFGS-B", bounds=bounds, tol=1e-12)
        results.append(polished.fun)
    return min(results)


def log_density(points, bandwidths, query):
    known = ~np.isnan(query)
    squares = (((points - query) / bandwidths)[:, known] ** 2).sum(axis=1)
    return logsumexp(-squares / 2) - np.log(len(points) * np.prod(bandwidths[known] * np.sqrt(2 * np.pi)))


def walk_log_likelihood(times, mags, noises, variance, tau):
    """A damped random walk by dense algebra, with the mean integrated out."""
    covariance = variance * np.exp(-np.abs(times[:, None] - times) / tau) + np.diag(noises)
    inverse, ones = np.linalg.inv(covariance), np.ones(len(times))
    weight = ones @ inverse @ ones
    misfit = mags @ inverse @ mags - (ones @ inverse @ mags) ** 2 / weight
    return -(misfit + np.linalg.slogdet(covariance)[1] + np.log(weight)) / 2
