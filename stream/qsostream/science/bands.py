"""One object's points laid out by band, with the verdict on each, kept current as points arrive."""

import numpy as np

from qsostream.science.cleaning import PHOTOMETRY_CUTS, judge_points
from qsostream.science.compiled import Points, Struct, i64, kernel, shared_kernel
from qsostream.science.points import BAND_COUNT, MAX_POINTS, POINT, insert_point
from qsostream.science.seeing import remove_seeing_trend

_ROWS = (BAND_COUNT, MAX_POINTS)
ROWS = np.dtype(
    [
        ("counts", "i8", BAND_COUNT),
        ("changed_since", "f8", BAND_COUNT),  # the earliest time at which a band differs from its verdicts
        ("seeing_slopes", "f8", BAND_COUNT),
        ("points", POINT, _ROWS),
        ("corrected", POINT, _ROWS),  # for the seeing
        ("verdicts", "u1", _ROWS),
    ]
)


@kernel
def lay_out(points: Points, rows: Struct) -> None:
    """From a stored light curve."""
    counts = rows["counts"]
    for band in range(BAND_COUNT):
        counts[band], rows["changed_since"][band], rows["seeing_slopes"][band] = 0, -np.inf, 0.0
    for point in points:
        band = point["band"]
        rows["points"][band, counts[band]] = point
        counts[band] += 1


@kernel
def add_point(point: Struct, rows: Struct) -> bool:
    """Returns whether anything changed."""
    band, counts, since = point["band"], rows["counts"], rows["changed_since"]
    was_full = counts[band] == MAX_POINTS  # then every point may move up
    counts[band], changed = insert_point(rows["points"][band], counts[band], point)
    if changed:
        since[band] = -np.inf if was_full else min(since[band], point["mjd"])
    return changed


@shared_kernel
def clean_band(rows: Struct, band: int) -> None:
    """Bring a band's corrected points and verdicts up to date."""
    since, slopes = rows["changed_since"][band], rows["seeing_slopes"]
    if since == np.inf:
        return
    points, corrected = rows["points"][band], rows["corrected"][band, : rows["counts"][band]]
    for k in range(len(corrected)):
        corrected[k] = points[k]
    slope = remove_seeing_trend(corrected)
    if slope != 0 or slopes[band] != 0:
        since = -np.inf
    judge_points(corrected, i64(PHOTOMETRY_CUTS), since, rows["verdicts"][band])
    rows["changed_since"][band], slopes[band] = np.inf, slope
