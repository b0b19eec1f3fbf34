"""Train for ZTF without some whole sets, and score those with and without the second stage.

    python tools/left_out_sets.py DATA

A model that has learnt the sets' pipelines, and not the objects, fails on a set that it never saw.
"""

import dataclasses
import os
import sys
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
import numpy as np

from qsostream.model.file import default_model
from qsostream.surveys.external import ExternalTables
from qsostream.surveys.inputs import read_inputs
from qsostream.surveys.light_curves import collect, is_held_out
from qsostream.surveys.profile import load_survey
from qsostream.surveys.reference import Reference
from qsostream.training.evaluation import Evaluation
from qsostream.training.stages import RECIPES
from qsostream.training.trainer import Training

LEFT_OUT = ("agn_forced", "blazars", "supernovae_with_hosts", "variable_stars", "young_stars")


def main(data: Path) -> None:
    objects = collect(read_inputs([data / "ztf"], survey=load_survey("ztf")))
    kept = objects.take(~np.isin(objects.sources, LEFT_OUT) & is_held_out(objects.ids, 0.5))  # half, for speed
    recipe = dataclasses.replace(RECIPES["stream"], prior=0.6)
    whole = Training(kept, recipe, Reference(), ExternalTables(), default_model()).run()
    densities = dataclasses.replace(whole, classifier=dataclasses.replace(whole.classifier, second_stage=None))
    for name in LEFT_OUT:
        members = objects.take(objects.sources == name)
        alone, both = (Evaluation(model, members).selected.sum() for model in (densities, whole))
        print(f"{name}, of {len(members)} over 0.5: {alone} by the densities alone, {both} with the second stage")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
