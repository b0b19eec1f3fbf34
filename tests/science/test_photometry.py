import numpy as np

from qsostream.science.photometry import SDSS_SOFTENING, coadd, to_flux, to_mag


def test_the_mean_of_a_dropout_is_taken_in_flux():
    rng, softening = np.random.default_rng(0), SDSS_SOFTENING[0]
    true, sky = to_flux(np.array(23.6), softening), 2.5e-10
    fluxes = true + rng.normal(0, sky, 1000)
    errs = sky / np.hypot(fluxes, 2 * softening) / 0.921
    mean, error = coadd(to_mag(fluxes, softening), errs, softening)
    assert abs(mean - to_mag(fluxes.mean(), softening)) < 0.002
    assert 0.01 < error < 0.03


def test_the_mean_is_unbiased_where_errors_are_constant_in_magnitudes():
    mags = np.random.default_rng(0).normal(22, 0.4, 1000)
    assert abs(coadd(mags, np.full(1000, 0.4), 0.0)[0] - mags.mean()) < 0.002
