"""When an object becomes a candidate and when it is retracted, with a gap between the two so that it does not flap."""

import numpy as np

from qsostream.science.compiled import Array, kernel

THRESHOLD = 0.5
RETRACT_BELOW = 0.3


@kernel
def follow_candidacy(is_candidate: Array, owners: Array, probability: Array) -> tuple[Array, Array]:
    """Whether its owner stands as a candidate after each score, and whether that score changed it.

    `is_candidate`, one value an object, is brought up to date. A NaN changes nothing.
    """
    standing = np.empty(len(owners), np.bool_)
    switched = np.empty(len(owners), np.bool_)
    for k in range(len(owners)):
        switched[k] = probability[k] < RETRACT_BELOW if is_candidate[owners[k]] else probability[k] > THRESHOLD
        is_candidate[owners[k]] = standing[k] = is_candidate[owners[k]] != switched[k]
    return standing, switched
