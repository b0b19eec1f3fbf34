"""Measures that only the catalog needs, and that are too costly to keep current after every visit."""

import numpy as np

from qsostream.science.cleaning import PHOTOMETRY_CUTS, flag_outliers, good_epochs
from qsostream.science.compiled import Array, Measures, Rules
from qsostream.science.curves import Curves
from qsostream.science.points import BAND_COUNT, G, R
from qsostream.science.random_walk import fit_random_walk
from qsostream.science.structure_errors import structure_errors


def band_details(curves: Curves, measures: Measures, rules: Rules) -> tuple[Array, Array]:
    """By object and band: the errors of (A, γ), and in g and r a random walk's (τ, σ, evidence). NaN with no fit."""
    errors = np.full((len(measures), BAND_COUNT, 2), np.nan)
    walks = np.full((len(measures), BAND_COUNT, 3), np.nan)
    sizes = measures["stored"][:, :BAND_COUNT]
    ends = np.cumsum(sizes, dtype=np.int64).reshape(sizes.shape)
    for item, band in np.argwhere(np.isfinite(measures["A"])).tolist():
        points = curves.points[ends[item, band] - sizes[item, band] : ends[item, band]]
        fit = measures[item, band]
        epochs = good_epochs(points, flag_outliers(points, PHOTOMETRY_CUTS), rules[item])
        errors[item, band] = structure_errors(*epochs, float(fit["A"]), float(fit["gamma"]))
        if band in (G, R):
            walks[item, band] = fit_random_walk(*epochs)
    return errors, walks
