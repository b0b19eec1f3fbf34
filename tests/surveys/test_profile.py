import numpy as np
import pytest

from qsostream.errors import QsostreamError
from qsostream.surveys.profile import load_survey

PROFILE = 'name = "mine"\nlongitude = 0\nlatitude = 50\nbands = ["g"]\nband_names = { V = "g" }\n'


def test_a_users_survey_maps_its_own_bands(tmp_path):
    (tmp_path / "mine.toml").write_text(PROFILE + '[to_sdss]\ng = { colour = "g-r", offset = 0.1, slope = 0.5 }')
    survey = load_survey(tmp_path / "mine.toml")
    assert (survey.band_number("v"), survey.band_number("r")) == (1, -1)
    assert survey.sdss_magnitudes(np.array([[0, 20, 19, 0, 0, 0]]))[0, 1] == pytest.approx(20.6)


@pytest.mark.parametrize(
    ("more", "words"), [("max_airmas = 2", "not a setting"), ('max_seeing = "2"', "wrong type"), ("[", "mine.toml")]
)
def test_a_faulty_profile_is_refused(tmp_path, more, words):
    (tmp_path / "mine.toml").write_text(PROFILE + more)
    with pytest.raises(QsostreamError, match=words):
        load_survey(tmp_path / "mine.toml")
