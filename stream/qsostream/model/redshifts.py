"""The model's redshift estimators: the paper's four PDFs, and the conditional density behind `z_phot`."""

from dataclasses import dataclass, field

import numpy as np

from qsostream.model.features import COLOURS, SLOPES, Quantities, feature_matrix
from qsostream.science.compiled import Array, Pdfs
from qsostream.science.network import Network
from qsostream.science.redshift import COLOUR_WEIGHT, Z_GRID, Relation, best_estimates, slope_likelihoods

INFRARED_COLOURS = ("z_J", "J_H", "H_K")
PAPER_PDFS = ("ugriz", "astrometry", "added", "ugrizJHK")
VARIABILITY_INPUTS = ("log_A_g", "log_A_r", "gamma_r", "log_drw_sigma_gri", "log_drw_tau_gri")
# Colours, brightness, variability, and the age of the light curve, which says how far to trust the rest.
FIRST_NETWORK_FEATURES = (*COLOURS, "dereddened_i", *VARIABILITY_INPUTS, "log_baseline", "log_epochs")
_G_MINUS_I = np.array([0.0, 1.0, 1.0, 0.0])


def infrared_colours(quantities: Quantities, j: Array, h: Array, k: Array) -> Array:
    """z-J, J-H and H-K, with JHK in whichever system the model was trained on."""
    return np.transpose([quantities["dereddened_i"] - quantities["i_z"] - j, j - h, h - k])


def _pdfs(relation: Relation | None, features: Array) -> Array:
    return relation.pdfs(features) if relation else np.full((len(features), len(Z_GRID)), np.nan, np.float32)


@dataclass
class Redshifts:
    colours: Relation | None
    refraction: Relation | None
    infrared: Relation | None
    network: Network | None
    interval_level: float  # the share of a PDF that holds the true redshift 68% of the time
    network_features: list[str] = field(default_factory=lambda: list(FIRST_NETWORK_FEATURES))

    def paper_pdfs(self, quantities: Quantities, infrared: Array | None = None) -> dict[str, Array]:
        colours = feature_matrix(quantities, COLOURS)
        pdfs = {"ugriz": _pdfs(self.colours, colours)}
        pdfs["astrometry"] = _pdfs(self.refraction, feature_matrix(quantities, SLOPES))
        pdfs["added"] = (COLOUR_WEIGHT * pdfs["ugriz"] + pdfs["astrometry"]) / (COLOUR_WEIGHT + 1)
        if infrared is None:
            infrared = np.full((len(colours), len(INFRARED_COLOURS)), np.nan)
        has_infrared = np.isfinite(infrared).any(axis=1, keepdims=True)
        pdfs["ugrizJHK"] = _pdfs(self.infrared, np.where(has_infrared, np.c_[colours, infrared], np.nan))
        return pdfs

    def gi_sigma(self, quantities: Quantities, redshifts: Array) -> Array:
        if not self.colours:
            return np.full(len(redshifts), np.nan)
        return self.colours.sigmas_from_mean(quantities["g_r"] + quantities["r_i"], redshifts, _G_MINUS_I)

    def best_pdfs(self, quantities: Quantities) -> Array:
        """The conditional density, times the likelihood of the refraction slopes where there are any."""
        if self.network:
            pdfs = self.network.pdfs(feature_matrix(quantities, self.network_features))
        else:
            pdfs = _pdfs(self.colours, feature_matrix(quantities, COLOURS))
        slopes = feature_matrix(quantities, SLOPES)
        if self.refraction and (rows := np.isfinite(slopes).any(axis=1)).any():
            errors = np.transpose([quantities[f"{name}_err"][rows] for name in SLOPES]).astype(float)
            products = pdfs[rows] * slope_likelihoods(self.refraction, slopes[rows], errors)
            pdfs[rows] = products / products.sum(axis=1, keepdims=True)
        return pdfs

    def estimates(self, pdfs: Pdfs) -> Quantities:
        values = np.where(np.isnan(pdfs[:, 0]), np.nan, best_estimates(pdfs, self.interval_level))
        return dict(zip(("z_phot", "z_phot_low", "z_phot_high", "z_phot_prob"), values, strict=True))
