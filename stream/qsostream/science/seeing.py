"""The part of a light curve that follows the seeing. A PSF flux takes in more of a host galaxy as the PSF widens."""

import math

import numpy as np

from qsostream.science.cleaning import OUTLIER_LIMIT, PHOTOMETRY_CUTS
from qsostream.science.compiled import Points, kernel
from qsostream.science.points import MAG_STEPS, NO_MAGNITUDE, SEEING_STEPS

_MIN_STEPS = 10
_MIN_SIGMAS = 4.0
_MIN_SLOPE = 0.08  # mag an arcsecond: point sources stay below it
_USUAL_SEEING = 1.0  # arcsec


@kernel
def remove_seeing_trend(band: Points) -> float:
    """Correct a band to one arcsecond of seeing, in place. Returns the slope in mag/arcsec, or 0 if it has none.

    slope = Σ Δm Δs / Σ Δs², over steps from one point to the next, in which a quasar changes little.
    A point of unknown seeing gets the mean correction, and an error that allows for the spread.
    """
    steps, known, previous = 0, 0, -1
    ss = sm = mm = total = squares = 0.0
    for k in range(len(band)):
        if band[k]["seeing"] == 0 or band[k]["flags"] & PHOTOMETRY_CUTS:
            continue
        seeing = band[k]["seeing"] / SEEING_STEPS
        known, total, squares = known + 1, total + seeing, squares + seeing * seeing
        if previous >= 0 and abs(band[k]["mag"] - band[previous]["mag"]) < 2 * OUTLIER_LIMIT * MAG_STEPS:
            wider = seeing - band[previous]["seeing"] / SEEING_STEPS
            fainter = (band[k]["mag"] - band[previous]["mag"]) / MAG_STEPS
            steps, ss, sm, mm = steps + 1, ss + wider * wider, sm + wider * fainter, mm + fainter * fainter
        previous = k
    if steps < _MIN_STEPS or ss == 0:
        return 0.0
    slope = sm / ss
    if -slope < max(_MIN_SLOPE, _MIN_SIGMAS * math.sqrt(max(mm - slope * sm, 0.0) / (steps - 1) / ss)):
        return 0.0
    mean = total / known
    spread = slope * slope * max(squares / known - mean * mean, 0.0)
    for point in band:
        if not point["flags"] & NO_MAGNITUDE:
            seeing = point["seeing"] / SEEING_STEPS if point["seeing"] else mean
            point["mag"] -= np.int32(slope * (seeing - _USUAL_SEEING) * MAG_STEPS)
            if not point["seeing"]:
                point["err"] = math.sqrt(point["err"] ** 2 + spread)
    return slope
