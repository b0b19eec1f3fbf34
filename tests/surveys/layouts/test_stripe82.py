import gzip
import hashlib
import tarfile

import numpy as np
import pytest

from qsostream.errors import QsostreamError
from qsostream.formats.tally import BAD_ROWS, SENTINELS
from qsostream.surveys import fetch
from qsostream.surveys.inputs import read_inputs
from qsostream.surveys.light_curves import collect
from support import cli, http_server, messages_of, one_line_error, records_of


def visit(mjd, u=20.0):
    return " ".join(f"{mjd + band / 1000} {mag} 0.05" for band, mag in enumerate([u, 19.5, 19.4, 19.3, 19.2]))


@pytest.fixture
def unpacked(tmp_path):
    """An invented quasar and RR Lyrae, in the published layouts."""
    files = {
        "QSO_S82/12": f"{visit(53000.25)} -10.5 0.5\n{visit(53002.25, u=-99.99)} -10.5 0.5\n{visit(0.002)} -10.5 0.5\n",
        "QSO_S82/DB_QSO_S82": "# A title\n# dbID ra(deg J2000) dec SDR5ID M_i M_i_corr redshift mass_BH(log(M/M_sun)) "
        "Lbol(log(ergs/s)) u g r i z Au\n 12 349.5 0.5 -1 -24 -24 1.25 0 0 20 19.5 19.4 19.3 19.2 0.5155\n",
        "table1/34.dat": f"20.5 -1.0 {visit(53001.25)}\n",
        "table1/0README": "Words.",
        "table3.dat": "#id ra dec rExt d\n34 20.5 -1.0 0.5502 10\n",
    }
    for name, text in files.items():
        (tmp_path / "plain" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "plain" / name).write_text(text)
    return tmp_path / "plain"


@pytest.fixture
def packed(unpacked, tmp_path):
    folder = tmp_path / "packed"
    folder.mkdir()
    for name in ("QSO_S82", "table1"):
        with tarfile.open(folder / f"{name}.tar.gz", "w:gz") as archive:
            archive.add(unpacked / name, name)
    tables = {
        "table3.dat": unpacked / "table3.dat",
        "table2.dat": unpacked / "table3.dat",
        "DB_QSO_S82.dat": unpacked / "QSO_S82/DB_QSO_S82",
    }
    for name, source in tables.items():
        (folder / f"{name}.gz").write_bytes(gzip.compress(source.read_bytes()))
    return folder


def test_both_layouts_merge_in_time_with_their_extinction(unpacked, packed):
    messages = messages_of(unpacked)
    assert [(m["object_id"], m["ra"], round(m["ebv"], 3)) for m in messages[1:]] == [
        ("12", 349.5, 0.1),
        ("34", 20.5, 0.2),
        ("12", 349.5, 0.1),
    ]
    assert records_of(packed) == records_of(unpacked)


def test_sentinels_are_counted_and_labels_stay_off_the_stream(unpacked):
    timeline = read_inputs([unpacked])
    assert timeline.tally.counts == {SENTINELS: 6}
    assert {name: note.label for name, note in timeline.notes.items()} == {"12": "quasar", "34": "RR Lyrae"}
    labelled = records_of(unpacked)
    table = unpacked / "QSO_S82/DB_QSO_S82"
    table.write_text(table.read_text().replace("1.25", "0"))
    assert records_of(unpacked) == labelled


def test_a_bad_line_is_reported_and_the_file_goes_on(unpacked):
    with (unpacked / "QSO_S82/12").open("a") as file:
        file.write(f"53003 19.5\n{visit(53004.25, u='oops')} -10.5 0.5\n")
    timeline = read_inputs([unpacked])
    assert (timeline.tally.counts[BAD_ROWS], timeline.measurement_count) == (2, 20)


def test_the_lc_layout_takes_positions_from_its_table(tmp_path):
    (tmp_path / "LC_007.dat").write_text("53000.25 g 19.5 0.02\n53000.251 r 19.4 0.02\n")
    with pytest.raises(QsostreamError, match="no positions"):
        records_of(tmp_path)
    (tmp_path / "LC_8.dat").write_text("53000.25 g 19.5 0.02\n")
    names = "ID ra dec P r ug gr ri iz gN gAmpl rN rAmpl iN iAmpl zQSO MiQSO"
    (tmp_path / "stripe82candidateVar_v1.1.dat").write_text(
        f"# Variables\n# {names}\n# ID: an id\n007 12.5 0.25{' 1' * 12} -9.9 -9.9\n"
    )
    (message,) = messages_of(tmp_path)
    assert (message["object_id"], message["ra"], len(message["measurements"])) == ("007", 12.5, 2)
    assert read_inputs([tmp_path]).tally.counts == {"objects without a position": 1}


@pytest.mark.parametrize("compressed", [True, False])
def test_a_truncated_archive_stops_everything(packed, tmp_path, compressed):
    content = (packed / "QSO_S82.tar.gz").read_bytes()
    plain = gzip.decompress(content).rstrip(b"\0")
    (packed / "QSO_S82.tar.gz").write_bytes(content[:-20] if compressed else plain + bytes(-len(plain) % 512))
    assert "QSO_S82.tar.gz is truncated" in one_line_error("replay", packed, "--broker", tmp_path / "broker")
    assert not (tmp_path / "broker").exists()


@pytest.fixture
def mirror(packed):
    def respond(path, _):
        file = packed / path.lstrip("/")
        return (200, file.read_bytes()) if file.exists() else (404, b"")

    with http_server(respond) as url:
        yield url


def test_fetch_downloads_once_and_mends_a_damaged_copy(mirror, packed, tmp_path):
    expected = records_of(packed)
    cli("fetch", "stripe82", tmp_path / "got", "--mirror", mirror, "--no-checksums")
    (packed / "QSO_S82.tar.gz").unlink()
    (tmp_path / "got/table1.tar.gz").write_bytes(b"\x1f\x8b\x08")
    cli("fetch", "stripe82", tmp_path / "got", "--mirror", mirror, "--no-checksums")
    assert records_of(tmp_path / "got") == expected


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("table2.dat.gz", b"other", "SHA-256"),
        ("QSO_S82.tar.gz", b"<html>", "error page"),
        ("QSO_S82.tar.gz", None, "HTTP 404"),
    ],
)
def test_fetch_keeps_no_bad_file(mirror, packed, tmp_path, name, content, words):
    (packed / name).write_bytes(content) if content else (packed / name).unlink()
    with pytest.raises(QsostreamError, match=words):
        fetch.fetch_file(name, tmp_path / "got", mirror, verify=True)
    assert not list((tmp_path / "got").glob("*"))


def test_fetch_accepts_the_published_checksum(mirror, packed, tmp_path, monkeypatch):
    checksum = hashlib.sha256((packed / "table2.dat.gz").read_bytes()).hexdigest()
    monkeypatch.setitem(fetch.STRIPE82, "table2.dat.gz", (mirror + "/", checksum))
    assert fetch.fetch_file("table2.dat.gz", tmp_path / "got", None, verify=True).exists()


def test_the_real_archive_gives_the_known_median_fits(data):
    objects = collect(read_inputs([data / "stripe82"]))
    fits = objects.take(objects.is_quasar).measures()
    assert (len(objects), objects.is_quasar.sum()) == (7789, 7402)
    assert np.nanmedian(fits["A"][:, 1:3], axis=0) == pytest.approx([0.129, 0.106], abs=0.002)
    assert np.nanmedian(fits["gamma"][:, 1:3], axis=0) == pytest.approx([0.41, 0.43], abs=0.01)
    example = objects.take(objects.ids == "1000743").measures()[0]
    assert (example["A"][1], example["gamma"][1]) == pytest.approx((0.062, 0.42), abs=0.01)
