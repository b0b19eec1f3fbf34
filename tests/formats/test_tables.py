import bz2
import gzip
import io
import lzma
import re
import zipfile

import pyarrow.parquet
import pytest
from astropy import units
from astropy.table import Table

from qsostream.errors import QsostreamError
from qsostream.formats.tally import BAD_FILES, BAD_ROWS, SENTINELS, Tally
from qsostream.surveys.inputs import read_inputs
from qsostream.surveys.timeline import Timeline
from support import messages_of, records_of

HEADER = "object_id,mjd,band,mag,mag_err,ra,dec\n"
ROWS = [
    "007,54344.25,g,19.5,0.02,337.5,-0.5\n",
    "007,54344.25,r,19.25,0.03,337.5,-0.5\n",
    "313875416793743402,54345.5,g,18.0,0.01,15.0,1.25\n",
    "Ångström,54346.25,z,20.0,0.2,30.0,0.0\n",
]
CLEAN = HEADER + "".join(ROWS)


def read(tmp_path, content, name="table"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return records_of(tmp_path / name)


def zipped(content):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as bundle:
        bundle.writestr("../folder/table.csv", content)
    return packed.getvalue()


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "whitespace under a commented header": "# " + CLEAN.replace(",", "   "),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "quoted": re.sub(r"([^,\n]+)", r'"\1"', CLEAN),
    "titles, comments and blank rows": "My light curves,,,\n# mag and mjd\n\n"
    + HEADER
    + ",,,,,,\n# note\n"
    + "\n".join(ROWS),
    "capitals": CLEAN.replace(HEADER, HEADER.upper()).replace(",g,", ",G,"),
    "aliases": "oid,MJD,Filter,Magnitude,MagErr,RA (deg),DEJ2000\n" + "".join(ROWS),
    "JD": CLEAN.replace("54344.25", "2454344.75"),
    "ISO dates": CLEAN.replace("54344.25", "2007-09-01T06:00:00").replace("54345.5", "2007-09-02 14:00+02:00"),
    "written dates": CLEAN.replace("54344.25", "1 Sep 2007 06:00").replace("54345.5", "2007 September 2.5"),
    "an offset in the name": CLEAN.replace("mjd", "MJD-50000").replace(",5434", ",434"),
    "millimagnitudes": CLEAN.replace("mag_err", "mag_err (mmag)")
    .replace("0.02,", "20,")
    .replace("0.03,", "30,")
    .replace("0.01,", "10,")
    .replace("0.2,", "200,"),
    "negative RA": CLEAN.replace("337.5", "-22.5"),
    "sexagesimal": CLEAN.replace("337.5,-0.5", "22:30:00,-00:30:00").replace("15.0,1.25", "01h00m00s,+01d15m00s"),
    "any order": HEADER + "".join(reversed(ROWS)),
    "no last line break": CLEAN.rstrip(),
    "a cell of two lines": HEADER.replace("\n", ",note\n") + "".join(row.replace("\n", ',"a\nb"\n') for row in ROWS),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
}


def test_a_clean_table_becomes_visits_in_order_of_time(tmp_path):
    (tmp_path / "table").write_bytes(CLEAN.encode())
    messages = messages_of(tmp_path)
    assert [m["object_id"] for m in messages] == ["007", "313875416793743402", "Ångström"]
    assert [(one["mjd"], one["band"], one["mag"]) for one in messages[0]["measurements"]] == [
        (54344.25, "g", 19.5),
        (54344.25, "r", 19.25),
    ]


@pytest.mark.parametrize("way", SAVED)
def test_a_table_as_people_save_it_reads_as_the_clean_one(tmp_path, way):
    assert read(tmp_path, SAVED[way]) == read(tmp_path, CLEAN, "clean.csv")


@pytest.mark.parametrize("kind", ["fits", "votable", "ascii.ecsv", "parquet"])
def test_binary_and_self_describing_formats_are_known_by_content(tmp_path, kind):
    text = HEADER + "".join(ROWS[:3])
    table = Table.read(text, format="csv", converters={"object_id": str})
    if kind == "parquet":
        pyarrow.parquet.write_table(
            pyarrow.table({name: table[name].tolist() for name in table.colnames}), tmp_path / "x"
        )
    else:
        table["dec"] = table["dec"] * 60 * units.arcmin
        table.write(tmp_path / "x", format=kind)
    assert records_of(tmp_path / "x") == read(tmp_path, text)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (("54345.5", "02/09/2007"), "line 4, column mjd: '02/09/2007' could be day or month first"),
        (("313875416793743402", "3.13875E+17"), "line 4, column object_id: .* lost digits"),
        (("mag_err", "MAG"), "'mag' .column 4. and 'MAG' .column 5. differ"),
        (("mag_err", "remark"), "no column for mag_err"),
        ((CLEAN, ""), "is empty"),
        ((CLEAN, "<!DOCTYPE html><title>404</title>"), "HTML"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, change, words):
    with pytest.raises(QsostreamError, match=f"table.*{words}"):
        read(tmp_path, CLEAN.replace(*change))


def test_bad_rows_and_files_are_reported_and_the_rest_goes_on(tmp_path):
    bad = [
        "a,54344,y,19,0.1,1,1",
        "a,54344,g,bright,0.1,1,1",
        "a,54344,g,19,0.1,1,95",
        "a,54344,g",
        ",54344,g,19,0.1,1,1",
    ]
    (tmp_path / "a.csv").write_text(CLEAN + "\n".join([*bad, "b,54344,g,99.99,0.1,1,1"]))
    (tmp_path / "b.csv").write_text("<html><body>Service unavailable</body></html>")
    ledger = io.StringIO()
    timeline = read_inputs([tmp_path], Timeline(Tally(ledger)))
    assert timeline.tally.counts == {BAD_ROWS: 5, BAD_FILES: 1, SENTINELS: 1}
    assert len(timeline.object_ids) == 4
    assert sorted(map(int, re.findall(r"a.csv, line (\d+)", ledger.getvalue()))) == [6, 7, 8, 9, 10]
    assert "column band: 'y' is not a band of sdss" in ledger.getvalue()


def test_a_date_range_counts_what_it_leaves_out(tmp_path):
    (tmp_path / "a.csv").write_text(CLEAN)
    timeline = read_inputs([tmp_path], Timeline(first_mjd=54345, last_mjd=54346))
    assert timeline.object_ids == ["313875416793743402"]
    assert timeline.tally.counts == {"measurements outside the date range": 3}
