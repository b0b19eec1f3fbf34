import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

from qsostream.model.file import default_model
from qsostream.science.redshift import Z_GRID, best_estimates, fit_relation, main_peaks, quantiles


def bump(centre, width):
    values = norm.pdf(Z_GRID, centre, width)
    return (values / values.sum()).astype(np.float32)[None]


def test_a_pdf_is_the_gaussian_likelihood_with_missing_colours_integrated_out():
    relation, colours = default_model().redshifts.colours, np.array([np.nan, 0.2, 0.1, 0.05])
    covered = np.isfinite(relation.means[:, 0])
    moments = zip(relation.means[covered], relation.covariances[covered], strict=True)
    plain = np.array([multivariate_normal(mean[1:], spread[1:, 1:]).pdf(colours[1:]) for mean, spread in moments])
    pdfs = relation.pdfs(np.array([colours, [np.nan] * 4]))
    assert pdfs[0, covered] == pytest.approx(plain / plain.sum(), abs=1e-6)
    assert np.isnan(pdfs[1]).all()


def test_thin_bins_are_widened_and_outliers_clipped():
    rng = np.random.default_rng(0)
    redshifts = rng.uniform(1, 2, 200)
    features = np.c_[redshifts, -redshifts] + rng.normal(0, 0.01, (200, 2))
    features[np.abs(redshifts - 1.5).argmin()] = 50
    relation = fit_relation(redshifts, features)
    assert main_peaks(relation.pdfs(np.array([[1.5, -1.5]]))).best[0] == pytest.approx(1.5, abs=0.05)
    assert np.isnan(relation.means[Z_GRID > 2.2]).all()


def test_a_peak_is_the_run_above_the_uniform_level():
    pdf = np.zeros((1, len(Z_GRID)), np.float32)
    pdf[0, [10, 11, 12, 100]] = 0.1, 0.4, 0.2, 0.3
    assert np.ravel(main_peaks(pdf)) == pytest.approx([0.33, 0.30, 0.36, 0.7])


def test_the_best_estimate_prefers_mass_to_height():
    z = best_estimates(0.7 * bump(2.01, 0.06) + 0.3 * bump(0.81, 0.01), 0.68).best[0]
    assert z == pytest.approx(2.01)
    assert np.ravel(best_estimates(bump(2.01, 0.3), 0.68))[1:3] == pytest.approx([1.71, 2.31], abs=0.04)


def test_quantiles_are_those_of_the_pdf():
    assert quantiles(bump(2, 0.3))[0] == pytest.approx(norm.ppf(np.arange(0.025, 1, 0.05), 2, 0.3), abs=0.002)


def test_the_network_is_a_plain_perceptron():
    network = default_model().redshifts.network
    inputs = network.centres + network.scales * np.random.default_rng(0).normal(size=(5, len(network.centres)))
    values = network.encode(inputs)
    for weights, biases in zip(network.weights, network.biases, strict=True):
        logits = values @ weights + biases
        values = np.maximum(logits, 0)
    plain = np.exp(logits - logits.max(axis=1, keepdims=True))[:, :-1]
    ours = network.pdfs(inputs)[:, ::2]
    assert ours / ours.max(axis=1, keepdims=True) == pytest.approx(plain / plain.max(axis=1, keepdims=True), abs=1e-3)
