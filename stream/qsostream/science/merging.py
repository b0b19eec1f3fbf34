"""One light curve from several bands. A quasar's bands rise and fall together, and their noise does not."""

from typing import NamedTuple

import numpy as np

from qsostream.science.compiled import Array, Points, kernel
from qsostream.science.points import MAG_STEPS, G, I, R

_ERROR_FLOOR = 0.01  # mag, so that no one band decides a night


class Nights(NamedTuple):
    """One value a night. Magnitudes are changes from each band's mean."""

    times: Array
    mags: Array
    errs: Array
    g: Array  # NaN on a night without that band
    r: Array
    bands: Array  # a bit for each band that was observed


@kernel
def merge_bands(points: Points, verdicts: Array, worst: int, counts: Array, means: Array, noon: float) -> Nights:
    """For each night, the weighted mean of the g, r and i points whose verdict is no worse than `worst`.

    `points` and `verdicts` have a row a band, of which the first `counts` are used. A night whose points
    disagree gets a larger error, which blunts outliers that cleaning let through.
    """
    table = np.empty((6, np.int64(counts[G]) + counts[R] + counts[I]))
    cursors, count = np.zeros(I + 1, np.int64), 0
    while True:
        first = np.inf
        for band in range(G, I + 1):
            if cursors[band] < counts[band]:
                first = min(first, points[band, cursors[band]]["mjd"])
        if first == np.inf:
            return Nights(
                table[0, :count],
                table[1, :count],
                table[2, :count],
                table[3, :count],
                table[4, :count],
                table[5, :count],
            )
        dawn = max(np.floor(first - noon) + 1 + noon, first)
        members, bands, weights, total, squares = 0, 0, 0.0, 0.0, 0.0
        for band in range(G, I + 1):
            k, weights_before, total_before = cursors[band], weights, total
            while k < counts[band] and points[band, k]["mjd"] <= dawn:
                point = points[band, k]
                if verdicts[band, k] <= worst and not np.isnan(means[band]):
                    weight = 1 / (point["err"] * point["err"] + _ERROR_FLOOR**2)
                    change = point["mag"] * (1 / MAG_STEPS) - means[band]
                    members += 1
                    bands |= 1 << band
                    weights += weight
                    total += weight * change
                    squares += weight * change * change
                k += 1
            cursors[band] = k
            if band != I:
                in_band = weights - weights_before
                table[3 + band - G, count] = (total - total_before) / in_band if in_band > 0 else np.nan
        if members:
            mean = total / weights
            discord = (squares - total * mean + 1) / members
            table[0, count], table[1, count], table[5, count] = first, mean, bands
            table[2, count] = np.sqrt(max(discord, 1.0) / weights)
            count += 1
