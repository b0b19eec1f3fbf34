"""Warnings that travel with a score."""

import numpy as np

from qsostream.model.classifier import Scores
from qsostream.model.features import COLOURS, Quantities, feature_matrix
from qsostream.science import cuts
from qsostream.science.compiled import Array

FLAGS = {
    "unusual": "unlike any training object, so never a candidate of a calibrated model",
    "uncorrected_colours": "no E(B-V) is known, so the colours are not dereddened",
    "beyond_magnitude_limits": "fainter, redder or less certain than the paper's sample",
    "beyond_colour_limits": "a colour lies outside the paper's range",
    "white_dwarf_colours": "inside the paper's white-dwarf cut",
}


def flag_matrix(quantities: Quantities, scores: Scores) -> Array:
    """One row an object, and one column for each of FLAGS."""
    photometry = (quantities[name] for name in ("coadd_g", "coadd_i", "coadd_g_err", "coadd_i_err"))
    return np.transpose(
        [
            scores.unusual,
            np.isnan(quantities["ebv"]),
            cuts.beyond_magnitude_limits(*photometry),
            cuts.beyond_colour_limits(feature_matrix(quantities, COLOURS)),
            cuts.white_dwarf_cut(quantities["g_r"], quantities["r_i"]) == 1,
        ]
    )


def distinct_lists(names: list[str], chosen: Array) -> tuple[list[list[str]], Array]:
    """The distinct lists of names that the rows of a boolean matrix pick, and which one each row has."""
    patterns, codes = np.unique(chosen @ (1 << np.arange(len(names))), return_inverse=True)
    return [[name for bit, name in enumerate(names) if pattern >> bit & 1] for pattern in patterns.tolist()], codes
