import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from astropy_healpix import HEALPix

from qsostream.errors import QsostreamError
from qsostream.surveys.dust import DustMap
from support import Memory, message


def test_extinction_comes_from_the_input_or_the_models_maps():
    visit = [(54300.3, "g", 19.0), (54300.3, "r", 19.0)]
    messages = [message("given", visit, ebv=0.5), message("grid", visit), message("off", visit, ra=280.0, dec=-5.0)]
    catalog = Memory(messages).catalog()
    assert catalog["g_r"][0] == pytest.approx(-0.5 * (3.793 - 2.751), abs=1e-4)
    assert 0.01 < catalog["ebv"][1] < 0.05
    assert catalog["ebv"][2] > 2
    assert ["high_extinction" in flags for flags in catalog["flags"]] == [True, False, True]
    assert ["galactic_plane" in flags for flags in catalog["flags"]] == [False, False, True]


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
        column = fits.Column("EBV", "E", array=values)
        fits.BinTableHDU.from_columns([column], fits.Header({"ORDERING": "NESTED"})).writeto(path)


@pytest.mark.parametrize(("kind", "elsewhere"), [("table", np.nan), ("image", np.nan), ("healpix", 0.1)])
def test_a_users_dust_map(tmp_path, kind, elsewhere):
    write_map(tmp_path / "map", kind)
    found = DustMap(tmp_path / "map")(np.array([150.0, 200]), np.array([2.0, 2]))
    assert found == pytest.approx([0.3, elsewhere], nan_ok=True)


def test_a_dust_tables_bad_rows_are_named_and_a_table_without_a_good_one_is_refused(tmp_path, caplog):
    (tmp_path / "map.csv").write_text("ra,dec,ebv\n150,2,0.3\n151,2,-9999\n")
    assert DustMap(tmp_path / "map.csv")(np.array([150.0]), np.array([2.0])) == pytest.approx([0.3])
    assert "line 3, column ebv: '-9999' is not a possible E(B-V)" in caplog.text
    for rows in ("", "151,2,-9999\n"):
        (tmp_path / "map.csv").write_text("ra,dec,ebv\n" + rows)
        with pytest.raises(QsostreamError, match=r"map\.csv has no usable rows"):
            DustMap(tmp_path / "map.csv")


def test_a_folder_of_maps_gives_only_its_reddening(tmp_path, caplog):
    write_map(tmp_path / "SFD_dust_4096_ngp.fits", "image")
    header = fits.getheader(tmp_path / "SFD_dust_4096_ngp.fits")
    fits.PrimaryHDU(np.full((9, 9), 3, np.uint8), header).writeto(tmp_path / "a.fits")
    fits.PrimaryHDU(np.full((9, 9), 18.0), header).writeto(tmp_path / "SFD_temp_ngp.fits")
    (tmp_path / "README.md").write_text("Maps of dust.")
    assert DustMap(tmp_path)(np.array([150.0]), np.array([2.0])) == pytest.approx([0.3])
    assert caplog.text.count("not used for dust") == 3
