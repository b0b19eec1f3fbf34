"""One light curve from several bands. A quasar's bands rise and fall together, and their noise does not."""

import numpy as np

from qsostream.science.cleaning import GOOD
from qsostream.science.compiled import Array, Measures, Points, kernel
from qsostream.science.points import MAG_STEPS, G, I, R

_ERROR_FLOOR = 0.01  # mag, so that no one band decides a night


@kernel
def merge_bands(points: Points, verdicts: Array, measures: Measures, noon: float) -> tuple[Array, Array, Array]:
    """For each night, the weighted mean of the good g, r and i points about their bands' means.

    A night whose points disagree gets a larger error, which blunts outliers that cleaning let through.
    """
    size = measures[G]["stored"] + measures[R]["stored"] + measures[I]["stored"]
    times, mags, errs = np.empty(size), np.empty(size), np.empty(size)
    cursors, count = np.zeros(I + 1, np.int64), 0
    while True:
        first = np.inf
        for band in range(G, I + 1):
            if cursors[band] < measures[band]["stored"]:
                first = min(first, points[band, cursors[band]]["mjd"])
        if first == np.inf:
            return times[:count], mags[:count], errs[:count]
        dawn = np.floor(first - noon) + 1 + noon
        members, weights, total, squares = 0, 0.0, 0.0, 0.0
        for band in range(G, I + 1):
            while cursors[band] < measures[band]["stored"] and points[band, cursors[band]]["mjd"] <= max(dawn, first):
                point = points[band, cursors[band]]
                if verdicts[band, cursors[band]] == GOOD:
                    weight = 1 / (point["err"] * point["err"] + _ERROR_FLOOR**2)
                    change = point["mag"] * (1 / MAG_STEPS) - measures[band]["mag"]
                    members += 1
                    weights += weight
                    total += weight * change
                    squares += weight * change * change
                cursors[band] += 1
        if members:
            times[count], mags[count] = first, total / weights
            discord = (squares - total * mags[count] + 1) / members
            errs[count] = np.sqrt(max(discord, 1.0) / weights)
            count += 1
