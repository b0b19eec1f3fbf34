import filecmp

import numpy as np
import pandas as pd
import pytest

from qsostream.model.file import default_model
from qsostream.simulation.population import Population
from qsostream.surveys.inputs import read_inputs
from qsostream.surveys.light_curves import collect
from support import cli


def test_a_seed_gives_one_survey_and_no_truth_in_it(survey, tmp_path):
    cli("simulate", "--objects", 40, "--quasar-share", 0.5, "--seed", 3, "--out", tmp_path / "again.csv")
    assert filecmp.cmp(tmp_path / "again.csv", survey, shallow=False)
    table = pd.read_csv(survey)
    assert table["simulated"].all()
    assert not {"label", "redshift"} & set(table)


def test_a_survey_like_given_data_has_its_cadence(survey, tmp_path):
    cli("simulate", "--objects", 10, "--like", survey, "--out", tmp_path / "like.csv")
    assert set(pd.read_csv(tmp_path / "like.csv")["mjd"]) <= set(pd.read_csv(survey)["mjd"])


def test_injected_slopes_come_back(labelled):
    objects, truth = collect(read_inputs(labelled)), pd.read_csv(labelled[1])
    for band, name in enumerate(("auPar", "agPar")):
        found, true = (
            {field: objects.measures()[field][:, band] for field in ("slope", "slope_err")},
            truth[name].to_numpy(),
        )
        fitted = np.isfinite(found["slope"]) & objects.is_quasar
        for side in (fitted & (true > 0.02), fitted & (true < -0.02)):
            assert side.sum() > 15
            assert abs(np.median((found["slope"] - true)[side])) < 0.003
        assert np.std(((found["slope"] - true) / found["slope_err"])[fitted]) == pytest.approx(1, abs=0.2)


def test_fading_adds_the_noise_of_the_fainter_magnitude(labelled):
    objects, noise = collect(read_inputs(labelled)), Population.of(default_model()).noise
    stars = objects.take(~objects.is_quasar & (objects.measures()["mag"][:, 2] < 19.5))
    faded = noise.fade(stars.curves, np.full(len(stars), 2.5), np.random.default_rng(0))
    r = faded.points["band"] == 2
    change = (faded.points["mag"] - stars.curves.points["mag"])[r] / 1e6
    assert np.median(change) == pytest.approx(2.5, abs=0.02)
    low, high = np.percentile((change - 2.5) / faded.points["err"][r], [16, 84])  # the tails are heavy
    assert 0.7 < (high - low) / 2 < 1.3
