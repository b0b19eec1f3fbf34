import csv
import json

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.table import Table

import qsostream
from qsostream.errors import QsostreamError
from qsostream.results.catalog_files import write_catalog
from qsostream.surveys.external import ExternalTables
from support import Memory, message

AWKWARD_IDS = ["=1+1", "'=quoted", "007", "313875416793743402", "<script>", "Ångström", 'a,"b"']


@pytest.fixture(scope="module")
def memory(records):
    return Memory([*records, *map(message, AWKWARD_IDS)])


@pytest.mark.parametrize("suffix", ["fits", "parquet", "csv", "vot"])
def test_every_format_holds_the_whole_catalog(memory, tmp_path, suffix):
    catalog = memory.catalog()
    write_catalog(catalog, tmp_path / f"c.{suffix}")
    table = qsostream.read_catalog(tmp_path / f"c.{suffix}")
    assert table.colnames == list(catalog)
    assert list(table["id"]) == list(catalog["id"])
    for name in ("ra", "qso_prob", "A_g", "candidate_label", "WISEcut_label", "qso_prob_bins", "z_phot_pdf"):
        tolerance = 1e-3 if catalog[name].ndim > 1 else 1e-7
        np.testing.assert_allclose(table[name], catalog[name], atol=1e-30, rtol=tolerance)
    assert not any((values == -9999).any() for values in catalog.values() if values.dtype.kind in "if")


@pytest.mark.parametrize("suffix", ["fits", "parquet", "vot"])
def test_astropy_reads_units_and_descriptions_without_our_help(memory, tmp_path, suffix):
    write_catalog(memory.catalog(), tmp_path / f"c.{suffix}")
    table = Table.read(tmp_path / f"c.{suffix}")
    assert (table["agPar"].unit, table["coadd_g"].unit) == ("arcsec", "mag")
    described = fits.getheader(tmp_path / "c.fits", 1)["TCOMM2"] if suffix == "fits" else table["ra"].description
    assert described == "Right ascension, J2000"


def test_csv_keeps_formulas_as_text_and_has_its_units_beside_it(memory, tmp_path):
    write_catalog(memory.catalog(), tmp_path / "c.csv")
    with (tmp_path / "c.csv").open(encoding="utf-8") as file:
        assert {"'=1+1", "007"} <= {row["id"] for row in csv.DictReader(file)}
    columns = json.loads((tmp_path / "c.csv-metadata.json").read_text())["tableSchema"]["columns"]
    assert columns[1]["schema:unitText"] == "deg"


def test_the_columns_of_the_papers_table_7(memory):
    names = """id ra dec u g r i z uErr zErr coadd_u coadd_z J H KS JErr KSErr W1 W2 W1Err zspec candidate_label
        WISEcut_label WDcut_label A_u gamma_z auPar agPar qso_prob star_dens qso_dens qso_prob_bins star_dens_bins
        qso_dens_bins qso_prob_max qso_prob_max_bin photoz_added_pdf photoz_added_max photoz_added_max_bin gi_sigma"""
    photoz = [
        f"photoz_{kind}_{part}"
        for kind in ("ugriz", "astrometry", "ugrizJHK")
        for part in ("pdf", "low", "best", "high", "prob")
    ]
    catalog = memory.catalog()
    assert {*names.split(), *photoz} <= set(catalog)
    assert catalog["qso_prob_bins"].shape[1] == 18
    chosen = catalog["candidate_label"] == 1
    assert chosen.tolist() == ((catalog["qso_prob"] > 0.5) | (catalog["qso_prob_max"] > 0.5)).tolist()
    assert np.median(np.abs(catalog["qso_prob_max_bin"] - catalog["z_phot"])[chosen]) < 0.2
    assert np.median(np.abs(catalog["gi_sigma"][chosen])) < 1.5


def test_single_epoch_magnitudes_are_those_of_one_visit(memory, survey):
    catalog, table = memory.catalog(), pd.read_csv(survey)
    row = list(catalog["id"]).index(table["object_id"][0])
    curve = table[table["object_id"] == catalog["id"][row]]
    nights = [
        set(
            curve["mjd"][
                (curve["band"] == band) & np.isclose(curve["mag"], catalog[band][row], atol=1e-5, rtol=0)
            ].round()
        )
        for band in "gri"
    ]
    assert set.intersection(*nights)


def test_external_tables_are_matched_by_position(tmp_path):
    visit = [(54_300.3, band, mag) for band, mag in zip("gri", (17.0, 17.4, 17.8), strict=True)]
    (tmp_path / "wise.csv").write_text("ra,dec,w1mpro,w2mpro\n10.0001,0.5,14,14\n20.001,0.5,14,14\n")
    (tmp_path / "spectra.csv").write_text("ra,dec,z,CLASSSDSS\n20,0.5,1.5,QSO\n")
    tables = ExternalTables(wise=tmp_path / "wise.csv", spectra=tmp_path / "spectra.csv")
    catalog = Memory([message("a", visit), message("b", visit[:1], ra=20.0)]).catalog(tables)
    expected = {
        "W1": [16.699, np.nan],
        "WISEcut_label": [1, np.nan],
        "WDcut_label": [1, np.nan],
        "zspec": [np.nan, 1.5],
    }
    for name, values in expected.items():
        np.testing.assert_allclose(catalog[name], values, rtol=1e-6)
    assert catalog["CLASSSDSS"].tolist() == ["", "QSO"]
    with pytest.raises(QsostreamError, match="no column for J, H, Ks"):
        ExternalTables(infrared=tmp_path / "wise.csv")


SAVED_AGAIN = "id,ra,candidate_label,z_phot\n007,10.5,1,1.25\nÅb,11.5,0,\n"


@pytest.mark.parametrize(
    "content",
    [
        SAVED_AGAIN.encode("utf-16"),
        SAVED_AGAIN.replace(",", ";").replace(".", ",").encode(),
        SAVED_AGAIN.replace("\n", ",\r\n").encode() + b",,,,\r\n\r\n",
        SAVED_AGAIN.replace("\n", ",checked\n").encode(),
    ],
    ids=["UTF-16", "semicolons and decimal commas", "blank rows and columns", "an added column"],
)
def test_a_csv_catalog_still_opens_after_a_spreadsheet(tmp_path, content):
    (tmp_path / "c.csv").write_bytes(content)
    table = qsostream.read_catalog(tmp_path / "c.csv")
    assert (list(table["id"]), list(table["ra"])) == (["007", "Åb"], [10.5, 11.5])
    np.testing.assert_array_equal(table["z_phot"], [1.25, np.nan])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (SAVED_AGAIN.replace("11.5", "#DIV/0!").encode(), "column ra: '#DIV/0!' on line 3 is not a number"),
        (SAVED_AGAIN.replace(",1,", ",").encode(), "line 2 has 3 cells under 4 columns"),
        (SAVED_AGAIN.encode("cp1252"), "line 3: this is not Unicode"),
        (b"", "it has no column id"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_csv_catalog_is_refused_with_the_place(tmp_path, content, words):
    (tmp_path / "c.csv").write_bytes(content)
    with pytest.raises(QsostreamError, match=words):
        qsostream.read_catalog(tmp_path / "c.csv")
