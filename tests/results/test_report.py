import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

from qsostream.pipeline.engine import OUTCOMES, UNUSABLE
from qsostream.results.report import CandidateHistory, Report
from support import Memory, cli

NAMES = ["<script>window.pwned=1</script>", "=1+1", '"><img src=x onerror="window.pwned=1">']


def test_the_report_works_offline_in_a_browser_and_keeps_ids_as_text(survey, tmp_path, browser_path):
    table, truth = pd.read_csv(survey), pd.read_csv(survey.with_suffix(".truth.csv"))
    quasars = truth.query("redshift < 2")["object_id"]
    table["object_id"] = table["object_id"].replace(dict(zip(quasars, NAMES, strict=False)))
    table.loc[0, "band"] = "<b>"
    table.to_csv(tmp_path / "in.csv", index=False)
    cli("run", tmp_path / "in.csv", survey.with_suffix(".truth.csv"), "--out", tmp_path / "run", "--workers", 1)
    with sync_playwright() as playwright:
        page, trouble = playwright.chromium.launch(executable_path=browser_path).new_page(offline=True), []
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("request", lambda request: request.url.startswith(("data:", "file:")) or trouble.append(request.url))
        page.goto((tmp_path / "run/report.html").as_uri())
        assert set(NAMES) <= set(page.locator("#candidates td:first-child").all_text_contents())
        for descending in (False, True):
            page.get_by_role("button", name="z_phot", exact=True).click()
            redshifts = [float(text) for text in page.locator("#candidates td:nth-child(3)").all_text_contents()]
            assert redshifts == sorted(redshifts, reverse=descending)
            assert len(set(redshifts)) > 5
        page.get_by_role("button", name=NAMES[0]).click()
        assert NAMES[0] in page.inner_text("dialog h2")
        assert page.locator("dialog circle").count() > 100
        text = page.text_content("body")
        assert "Simulated data" in text
        assert "rejected rows" in text
        assert "'<b>' is not a band" in text
        assert page.locator("figure img").count() == 7
        assert not trouble
        assert page.evaluate("window.pwned") is None


@pytest.mark.parametrize("count", [0, 1_000_000])
def test_the_report_stays_small_for_any_number_of_objects(records, tmp_path, count):
    memory, rng = Memory(records), np.random.default_rng(0)
    wanted = "id ra dec simulated candidate_label qso_prob z_phot z_phot_low z_phot_high"
    wanted += " coadd_r A_g gamma_g epochs flags survey n_changes change_mjd u_g g_r r_i"
    small = memory.catalog()
    catalog = {name: np.resize(small[name], count) for name in wanted.split()}
    catalog |= {
        name: catalog[name] * rng.lognormal(0, 0.3, count) for name in ("ra", "dec", "u_g", "g_r", "A_g", "gamma_g")
    }
    totals = dict.fromkeys(("messages", *OUTCOMES, UNUSABLE), 0) | {"events": {}}
    switches = np.c_[rng.uniform(52_000, 54_000, count), np.ones(count)]
    report = Report(
        catalog,
        memory.engine.model,
        totals,
        CandidateHistory(switches, set(), set()),
        lambda name: memory.states(name).curves.points,
    )
    report.write(tmp_path / "r.html")
    assert f"among {count:,} objects" in (tmp_path / "r.html").read_text("utf-8")
    assert (tmp_path / "r.html").stat().st_size < 3e6
