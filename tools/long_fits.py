"""Measure how far the fits of long real light curves lie from the minimum of S over every pair of every epoch.

python tools/long_fits.py DATA [COUNT]
"""

import sys
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

from qsostream.science.cleaning import PHOTOMETRY_CUTS, flag_outliers, good_epochs
from qsostream.science.curves import Curves
from qsostream.science.measures import measure
from qsostream.science.variability.pairs import EXACT_EPOCHS
from qsostream.surveys.inputs import read_inputs
from qsostream.surveys.light_curves import LightCurves, collect
from qsostream.surveys.profile import load_survey

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import reference


def main(objects: LightCurves, count: int) -> None:
    rng, rules, misses = np.random.default_rng(0), objects.survey.rules, []
    while len(misses) < count:
        points, band = objects.curves.run(rng.integers(len(objects))), rng.integers(1, 3)
        points = points[points["band"] == band]
        points = points[: rng.integers(len(points) // 2, len(points) + 1)]  # at some moment of its later half
        epochs = good_epochs(points, flag_outliers(points, PHOTOMETRY_CUTS), rules[0])
        if len(epochs[0]) > EXACT_EPOCHS:
            fit = measure(Curves(points, np.array([0, len(points)])), rules).history[0]
            start, value = [np.log(fit["A"][band]), fit["gamma"][band]], reference.objective(*epochs)
            exact = minimize(
                lambda p, value=value: value(np.exp(p[0]), p[1]), start, bounds=[(-9.3, 1.7), (0, 2)], tol=1e-11
            ).x
            misses.append(np.abs(exact - start))
    within = (np.array(misses) <= 0.02).all(axis=1)
    amplitude, gamma = np.percentile(misses, 99, axis=0)
    print(f"{within.sum()} of {count} within 2% and 0.02; 99% are within {amplitude:.2%} in A and {gamma:.4f} in gamma")


if __name__ == "__main__":
    everything = collect(read_inputs([Path(sys.argv[1], "ztf")], survey=load_survey("ztf")))
    main(everything.take(everything.is_quasar), int(sys.argv[2]) if len(sys.argv) > 2 else 2000)
