"""The shape of a light curve, which tells a random walk from an explosion, an eclipse or a cycle.

It is measured before outliers are clipped, because the running median takes most of a supernova for outliers.
Below, x is the nightly magnitude about its mean, and y is x after a running median of three.
"""

import math

import numpy as np

from qsostream.science.cleaning import EXCLUDED
from qsostream.science.compiled import Array, Points, Struct, kernel, scratch
from qsostream.science.merging import Nights
from qsostream.science.points import MAG_STEPS, G, R
from qsostream.science.statistics import middle_of

SHAPES = {
    "scatter": "mean |x|, in mag",
    "noise": "mean error of a night, in mag",
    "raw_skew": "skewness of x; positive for dips",
    "skew": "skewness of y",
    "kurtosis": "kurtosis of y",
    "rise": "how far y gets above its mean, in mag",
    "drop": "how far y gets below it",
    "roughness": "mean step from night to night, over the scatter: von Neumann's ratio in absolute values",
    "flicker": "mean step at lags under 10 days, in mag",
    "nightly_flicker": "mean step within a night, over its error",
    "trend": "correlation of y with time",
    "curvature": "correlation of y with a parabola, less the trend",
    "latest": "the last y over the scatter",
    "crossings": "how often y swings from one side of its mean to the other",
    "fastest_rise": "the largest brightening of y within 30 days, in mag",
    "fastest_drop": "the largest fading",
    "imbalance": "ln of the spread of y in the later half of the nights over that in the earlier",
    "band_correlation": "correlation of g with r",
    "band_ratio": "ln of the scatter in g over that in r",
    "reddening": "correlation of g - r with time",
    "colour_scatter": "standard deviation of g - r, in mag",
}
MIN_NIGHTS = 3
_TINY = 1e-3  # mag
_FLICKER_DAYS = 10
_FAST_DAYS = 30
_MIN_PAIRS = 3


@kernel
def _measure_steps(nights: Nights, smooth: Array, out: Struct) -> None:
    times, mags = nights.times, nights.mags
    steps = quick_steps = rise = drop = 0.0
    quick = crossings = side = start = 0
    for k in range(1, len(times)):
        step = abs(mags[k] - mags[k - 1])
        steps += step
        if times[k] - times[k - 1] < _FLICKER_DAYS:
            quick, quick_steps = quick + 1, quick_steps + step
        while times[k] - times[start] > _FAST_DAYS:
            start += 1
        for earlier in (start, (start + k) // 2):
            rise, drop = max(rise, smooth[earlier] - smooth[k]), max(drop, smooth[k] - smooth[earlier])
        now = int(smooth[k] > out["scatter"] / 2) - int(smooth[k] < -out["scatter"] / 2)
        crossings += now * side < 0
        side = now if now else side
    out["roughness"] = steps / (len(times) - 1) / out["scatter"]
    out["flicker"] = quick_steps / quick if quick >= _MIN_PAIRS else np.nan
    out["fastest_rise"], out["fastest_drop"], out["crossings"] = rise, drop, crossings


@kernel
def _measure_colours(nights: Nights, out: Struct) -> None:
    n = 0
    g = r = t = gg = rr = gr = tt = tc = 0.0
    for k in range(len(nights.times)):
        if not np.isnan(nights.g[k] + nights.r[k]):
            # Clipped, so that one wild night does not decide.
            limit = 4 * out["scatter"] + max(out["rise"], out["drop"])
            in_g, in_r = min(max(nights.g[k], -limit), limit), min(max(nights.r[k], -limit), limit)
            day = nights.times[k] - nights.times[0]
            n, g, r, t = n + 1, g + in_g, r + in_r, t + day
            gg, rr, gr = gg + in_g * in_g, rr + in_r * in_r, gr + in_g * in_r
            tt, tc = tt + day * day, tc + day * (in_g - in_r)
    if n <= _MIN_PAIRS:
        out["band_correlation"] = out["band_ratio"] = out["reddening"] = out["colour_scatter"] = np.nan
        return
    gg, rr, gr = gg - g * g / n + _TINY**2, rr - r * r / n + _TINY**2, gr - g * r / n
    colours = max(gg + rr - 2 * gr, _TINY**2)
    out["band_correlation"] = gr / math.sqrt(gg * rr)
    out["band_ratio"] = math.log(gg / rr) / 2
    out["reddening"] = (tc - t * (g - r) / n) / math.sqrt(max(tt - t * t / n, _TINY) * colours)
    out["colour_scatter"] = math.sqrt(colours / n)


@kernel
def measure_shape(nights: Nights, out: Struct) -> None:
    """Set each of SHAPES but `nightly_flicker`, from MIN_NIGHTS nights or more."""
    times, mags, n = nights.times, nights.mags, len(nights.times)
    smooth = scratch(n, np.float64)
    mean = smooth_mean = middle = noise = 0.0
    for k in range(n):
        centre = min(max(k, 1), n - 2)
        smooth[k] = middle_of(mags[centre - 1], mags[centre], mags[centre + 1])
        mean += mags[k] / n
        smooth_mean += smooth[k] / n
        middle += times[k] / n
        noise += nights.errs[k] / n
    scatter = x2 = x3 = y2 = y3 = y4 = t2 = t3 = t4 = ty = tty = rise = drop = 0.0
    early = early2 = late2 = 0.0
    for k in range(n):
        smooth[k] -= smooth_mean
        x, y, t = mags[k] - mean, smooth[k], times[k] - middle
        scatter += abs(x)
        x2, x3 = x2 + x * x, x3 + x * x * x
        y2, y3, y4 = y2 + y * y, y3 + y * y * y, y4 + y * y * y * y
        t2, t3, t4 = t2 + t * t, t3 + t * t * t, t4 + t * t * t * t
        ty, tty = ty + t * y, tty + t * t * y
        rise, drop = max(rise, -y), max(drop, y)
        if k < n // 2:
            early, early2 = early + y, early2 + y * y
    late2 = y2 - early2
    x2, y2, t2 = x2 + _TINY**2, y2 + _TINY**2, t2 + _TINY
    out["scatter"], out["noise"], out["rise"], out["drop"] = scatter / n + _TINY, noise, rise, drop
    out["raw_skew"] = x3 / x2 * math.sqrt(n / x2)
    out["skew"] = y3 / y2 * math.sqrt(n / y2)
    out["kurtosis"] = n * y4 / (y2 * y2)
    out["trend"] = ty / math.sqrt(t2 * y2)
    out["curvature"] = (tty - ty * t3 / t2) / math.sqrt(max(t4 - t2 * t2 / n - t3 * t3 / t2, _TINY) * y2)
    out["latest"] = smooth[n - 1] / out["scatter"]
    floor = n * (noise / 2) ** 2
    early2, late2 = early2 - early * early / (n // 2), late2 - early * early / (n - n // 2)
    out["imbalance"] = math.log((max(late2, 0.0) + floor) / (max(early2, 0.0) + floor)) / 2
    _measure_steps(nights, smooth, out)
    _measure_colours(nights, out)


@kernel
def nightly_flicker(points: Points, verdicts: Array, counts: Array) -> float:
    """Of the first `counts` points of g and r. NaN without repeated visits."""
    pairs, total = 0, 0.0
    for band in range(G, R + 1):
        for k in range(1, counts[band]):
            one, other = points[band, k - 1], points[band, k]
            if other["mjd"] - one["mjd"] < 0.4 and EXCLUDED not in (verdicts[band, k - 1], verdicts[band, k]):
                error = math.sqrt(one["err"] ** 2 + other["err"] ** 2 + 0.02**2)
                pairs, total = pairs + 1, total + min(abs(one["mag"] - other["mag"]) / MAG_STEPS / error, 10.0)
    return total / pairs if pairs >= _MIN_PAIRS else np.nan
