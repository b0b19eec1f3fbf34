import csv
import io
import subprocess

import pytest
import pyvo
import requests
from playwright.sync_api import expect, sync_playwright

import qsostream
from qsostream.errors import QsostreamError
from qsostream.pipeline.endpoints import Endpoints
from qsostream.pipeline.topics import DETECTIONS
from qsostream.pipeline.worker import Worker, WorkerOptions
from qsostream.web.server import serving
from servers import spawn, wait_until
from support import cli, on_folder, running, visits, ztf_quasar

HOSTILE = '<img src=x onerror="window.pwned=1">/?#'


@pytest.fixture(scope="module")
def address(finished_run):
    with serving(Endpoints(run=finished_run), "127.0.0.1", 0, None) as address:
        wait_until(lambda: requests.get(address + "health").ok, "the page")
        yield address


@pytest.fixture(scope="module")
def catalog(finished_run):
    return qsostream.read_catalog(finished_run)


def test_an_object_is_its_row_of_the_catalog(address, catalog):
    row = catalog[catalog["candidate_label"] == 1][0]
    found = requests.get(f"{address}api/objects/{row['id']}").json()
    assert list(found) == catalog.colnames
    assert (found["ra"], found["qso_prob"], found["W1"]) == (row["ra"], pytest.approx(row["qso_prob"]), None)
    assert requests.get(f"{address}api/objects/nobody").status_code == 404


def test_pyvo_can_search_a_cone(address, catalog):
    row = catalog[0]
    service = pyvo.dal.SCSService(address + "scs")
    (found,) = service.search((row["ra"], row["dec"]), 0.001)
    assert (found.id, found.pos.ra.deg, found["dec"]) == (row["id"], row["ra"], row["dec"])
    assert len(service.search((0, 0), 180)) == len(catalog)
    assert len(service.search((200, 80), 0)) == 0


@pytest.mark.parametrize(
    "path",
    [
        "scs",
        "scs?RA=1&DEC=91&SR=1",
        "scs?RA=nan&DEC=1&SR=1",
        *(f"api/objects?{query}" for query in ("limit=1e9", "min_prob=x", "sort=x", "ra=1", "q=400+10", "typo=1")),
    ],
)
def test_a_bad_parameter_gets_a_400_that_says_why(address, path):
    reply = requests.get(address + path)
    assert reply.status_code == 400
    assert any(word in reply.text for word in ("must", "needs", "not"))


def test_the_page_and_the_command_line_export_the_same_targets(address, catalog, finished_run, tmp_path):
    cli("targets", "--run", finished_run, "--min-z", 1.2, "--out", tmp_path / "t.csv")
    text = requests.get(address + "api/targets.csv?min_z=1.2").text
    assert text == (tmp_path / "t.csv").read_bytes().decode()
    rows = list(csv.DictReader(io.StringIO(text)))
    assert {row["name"] for row in rows} == set(
        catalog["id"][(catalog["candidate_label"] == 1) & (catalog["z_phot"] >= 1.2)]
    )
    assert {row["type"] for row in rows} == {"SIDEREAL"}


def test_it_is_read_only_and_refuses_a_foreign_host(address):
    assert requests.get(address, headers={"Host": "evil.example"}).status_code == 403
    assert requests.post(address + "api/objects").status_code == 405


def test_beyond_loopback_it_needs_a_token(finished_run):
    with pytest.raises(QsostreamError, match="needs a token"), serving(Endpoints(run=finished_run), "0.0.0.0", 0, None):
        pass
    with serving(Endpoints(run=finished_run), "127.0.0.1", 0, "sesame") as address, requests.Session() as browser:
        assert [browser.get(address + path).status_code for path in ("", "?token=é", "?token=sesame", "live.js")] == [
            401,
            401,
            200,
            200,
        ]
        assert requests.get(address, headers={"Authorization": "Bearer sesame"}).ok


@on_folder
def test_a_browser_watches_a_live_replay(broker, broker_url, deployment, redis, namespace, browser_path):
    times, mags = ztf_quasar()
    records = visits(HOSTILE, times, mags - 1.2 * (times > 59_400))
    with (
        running(Worker(broker, deployment, WorkerOptions())),
        serving(Endpoints(broker_url, redis.url, namespace), "127.0.0.1", 0, None) as address,
        sync_playwright() as playwright,
    ):
        page, trouble = playwright.chromium.launch(executable_path=browser_path).new_page(), []
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("request", lambda request: request.url.startswith((address, "data:")) or trouble.append(request.url))
        page.goto(address)
        expect.set_options(timeout=60_000)
        expect(page.locator("h1")).to_contain_text("among 0 objects")
        broker.send({DETECTIONS: records[:250]})
        expect(page.locator("#feed-candidates button")).to_have_text(HOSTILE)
        expect(page.locator("#simulated")).to_be_visible()
        broker.send({DETECTIONS: records[250:]})
        expect(page.locator("#feed-changes")).to_contain_text("flare")
        for search, found in (
            ("180 -40", "0 found."),
            ("12:00:00 +40:00:00", "1 found."),
            ("nobody", "0 found."),
            ("ONERROR", "1 found."),
        ):
            page.get_by_label("Search").fill(search)
            expect(page.locator("#found")).to_have_text(found)
        page.locator("#candidates td button").click()
        expect(page.locator("#facts")).to_contain_text("flare at MJD")
        assert page.locator("dialog circle").count() > 300
        wait_until(lambda: page.locator("dialog img").evaluate("image => image.naturalWidth"), "the figure")
        assert (trouble, page.evaluate("window.pwned")) == ([], None)


def test_the_demo_prints_an_address_that_shows_it_at_work(tmp_path):
    process = spawn("demo", "--serve", "--port", 0, "--objects", 20, cwd=tmp_path, stdout=subprocess.PIPE, text=True)
    try:
        address = next(line.split()[-1] for line in process.stdout if "http://" in line)
        assert wait_until(lambda: requests.get(address + "api/status").json().get("messages"), "the replay") > 0
    finally:
        process.terminate()
        process.wait(60)
