"""Weighs the kernel densities' evidence together with the light curve's shape, and says what kind of thing it is."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from qsostream.model.features import Quantities, feature_matrix
from qsostream.science.compiled import Array
from qsostream.science.network import Network

KINDS = ("quasar", "steady", "variable_star", "transient")
QUASAR_KIND, STEADY, VARIABLE_STAR, TRANSIENT = range(len(KINDS))
# One band has no colour, and cannot tell a fault of the data from the sky. It is fully trusted from here:
_ONE_BAND_EPOCHS, _ONE_BAND_DAYS = 40, 365
_ONE_BAND_ODDS = math.log(0.1 / 0.9)  # until then it leans on a prior of one quasar in ten, at the most


def second_stage_inputs(quantities: Quantities, features: list[str], evidence: Array, familiarity: Array) -> Array:
    """`evidence` is the densities' calibrated log ratio, and `familiarity` the ln density of quasars without units."""
    return np.c_[evidence.clip(-15, 15), familiarity.clip(-25, 0), feature_matrix(quantities, features)]


@dataclass
class SecondStage:
    features: list[str]
    networks: list[Network]  # which share one encoding; their logits are averaged
    trained_log_odds: float  # of a quasar, in the weights of the training set

    def weigh(
        self, quantities: Quantities, evidence: Array, familiarity: Array, prior_odds: float
    ) -> tuple[Array, Array]:
        """ln of the likelihood ratio for a quasar, and the shares of the other kinds. `prior_odds` is a logarithm."""
        encoded = self.networks[0].encode(second_stage_inputs(quantities, self.features, evidence, familiarity))
        logits = sum(network.logits(encoded).astype(float) for network in self.networks) / len(self.networks)
        quasar, *others = np.transpose(logits)
        top = np.maximum.reduce(others)
        shares = [np.exp(other - top) for other in others]
        total = functools.reduce(np.add, shares)
        trust = np.minimum(quantities["epochs"] / _ONE_BAND_EPOCHS, quantities["baseline"] / _ONE_BAND_DAYS).clip(0, 1)
        log_ratio = quasar - top - np.log(total) - self.trained_log_odds
        trust[quantities["band_count"] > 1] = 1
        leaning = min(_ONE_BAND_ODDS - prior_odds, 0)
        return trust * log_ratio + (1 - trust) * leaning, np.transpose(shares) / total[:, None]
