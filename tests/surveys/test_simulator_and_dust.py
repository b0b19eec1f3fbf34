import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from astropy_healpix import HEALPix

from qsostream.model.file import default_model
from qsostream.surveys.dust import DustMap
from qsostream.surveys.inputs import read_inputs
from qsostream.surveys.light_curves import collect
from support import Memory, cli, message


def test_a_seed_gives_one_survey_and_no_truth_in_it(survey, tmp_path):
    cli("simulate", "--objects", 40, "--quasar-share", 0.5, "--seed", 3, "--out", tmp_path / "again.csv")
    assert (tmp_path / "again.csv").read_bytes() == survey.read_bytes()
    table = pd.read_csv(survey)
    assert table["simulated"].all() and not {"label", "redshift"} & set(table)


def test_a_survey_like_given_data_has_its_cadence(survey, tmp_path):
    cli("simulate", "--objects", 10, "--like", survey, "--out", tmp_path / "like.csv")
    assert set(pd.read_csv(tmp_path / "like.csv")["mjd"]) <= set(pd.read_csv(survey)["mjd"])


def test_injected_slopes_come_back(labelled):
    objects, truth = collect(read_inputs(labelled)), pd.read_csv(labelled[1])
    for band, name in enumerate(("auPar", "agPar")):
        found, true = objects.measures()[:, band], truth[name].to_numpy()
        own = np.isfinite(found["slope"]) & objects.is_quasar
        for side in (own & (true > 0.02), own & (true < -0.02)):
            assert side.sum() > 15
            assert abs(np.median((found["slope"] - true)[side])) < 0.003
        assert np.std(((found["slope"] - true) / found["slope_err"])[own]) == pytest.approx(1, abs=0.2)


def test_fading_adds_the_noise_of_the_fainter_magnitude(labelled):
    objects, noise = collect(read_inputs(labelled)), default_model().population.noise
    stars = objects.take(~objects.is_quasar & (objects.measures()["mag"][:, 2] < 19.5))
    faded = noise.fade(stars.curves, np.full(len(stars), 2.5), np.random.default_rng(0))
    r = faded.points["band"] == 2
    change = (faded.points["mag"] - stars.curves.points["mag"])[r] / 1e6
    assert np.median(change) == pytest.approx(2.5, abs=0.02)
    assert 0.7 < np.std((change - 2.5) / faded.points["err"][r]) < 1.6


def test_extinction_comes_from_the_input_or_the_grid_or_is_flagged():
    visit = [(54300.3, "g", 19.0), (54300.3, "r", 19.0)]
    catalog = Memory(
        [message("given", visit, ebv=0.5), message("grid", visit), message("off", visit, dec=40.0)]
    ).catalog()
    assert catalog["g_r"][[0, 2]] == pytest.approx([-0.5 * (3.793 - 2.751), 0], abs=1e-4)
    assert 0.01 < catalog["ebv"][1] < 0.05
    assert ["uncorrected_colours" in flags for flags in catalog["flags"]] == [False, False, True]


def write_map(path, kind):
    """A map of 0.3 round (150, 2), and of 0.1 or nothing elsewhere."""
    centre = SkyCoord(150, 2, unit="deg")
    if kind == "table":
        path.write_text("RA;Dec;E(B-V)\n150,1;2;0,3\n")
    elif kind == "image":
        projection = WCS(naxis=2)
        projection.wcs.ctype, projection.wcs.crpix = ["GLON-ZEA", "GLAT-ZEA"], [5, 5]
        projection.wcs.crval = [centre.galactic.l.deg, centre.galactic.b.deg]
        fits.PrimaryHDU(np.full((9, 9), 0.3), projection.to_header()).writeto(path)
    else:
        values = np.full(12 * 16**2, 0.1)
        values[HEALPix(16, "nested", frame="galactic").skycoord_to_healpix(centre)] = 0.3
        fits.BinTableHDU.from_columns(
            [fits.Column("EBV", "E", array=values)], fits.Header({"ORDERING": "NESTED"})
        ).writeto(path)


@pytest.mark.parametrize(("kind", "elsewhere"), [("table", np.nan), ("image", np.nan), ("healpix", 0.1)])
def test_a_users_dust_map(tmp_path, kind, elsewhere):
    write_map(tmp_path / "map", kind)
    assert DustMap(tmp_path / "map")(np.array([150.0, 200]), np.array([2.0, 2])) == pytest.approx(
        [0.3, elsewhere], nan_ok=True
    )
