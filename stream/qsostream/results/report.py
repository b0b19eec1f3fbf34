"""report.html: one file that works offline, and whose size does not grow with the catalog."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np

from qsostream.files import write_whole
from qsostream.model.file import Model
from qsostream.pipeline.brokers.interface import Broker
from qsostream.pipeline.subscription import read_topic
from qsostream.pipeline.topics import CANDIDATES
from qsostream.results.catalog import Catalog, origin_of
from qsostream.results.explanation import flagged_bands
from qsostream.results.figures import BAND_COLOURS
from qsostream.results.report_figures import report_figures
from qsostream.science.cleaning import GOOD
from qsostream.science.compiled import Array, Points
from qsostream.science.points import MAG_STEPS

TABLE_ROWS = 1000
LIGHT_CURVES = 100
_POINTS_A_BAND = 300
_MOST_CLASSES = 40
_CHANGE_ROWS = 200
_DIGITS = {
    "qso_prob": 3,
    "z_phot": 2,
    "z_phot_low": 2,
    "z_phot_high": 2,
    "coadd_r": 2,
    "A_g": 3,
    "gamma_g": 2,
    "epochs": 0,
    "ra": 5,
    "dec": 5,
}


class CandidateHistory(NamedTuple):
    switches: Array  # for each event on the candidates topic: its time, and 1 or, for a retraction, -1
    announced: set[str]  # every object that ever was
    retracted: set[str]


def candidate_history(broker: Broker | None) -> CandidateHistory:
    switches, announced, retracted = [], set[str](), set[str]()
    for event in read_topic(broker, CANDIDATES, from_start=True, until_idle=0) if broker else ():
        is_new = event["status"] == "candidate"
        switches.append((event["mjd"], 1 if is_new else -1))
        (announced if is_new else retracted).add(event["object_id"])
    return CandidateHistory(np.array(switches).reshape(-1, 2), announced, retracted)


def plotted_points(points: Points) -> dict[str, list[list[float]]]:
    bands = {}
    for band, (in_band, verdicts) in flagged_bands(points).items():
        mags, errs = in_band["mag"] / MAG_STEPS, in_band["err"].astype(float)
        rows = np.transpose([in_band["mjd"].round(2), mags.round(3), errs.round(3), verdicts == GOOD])
        bands[band] = rows[:: len(rows) // _POINTS_A_BAND + 1].tolist()
    return bands


def page_template(name: str, package: str = "qsostream.results") -> jinja2.Template:
    """A page of this package's, which may include the report's style and scripts."""
    loader = jinja2.ChoiceLoader([jinja2.PackageLoader(one, "page") for one in (package, "qsostream.results")])
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    environment.filters["count"] = "{:,}".format
    return environment.get_template(name)


@dataclass
class Report:
    catalog: Catalog
    model: Model
    totals: dict[str, Any]
    history: CandidateHistory
    points_of: Callable[[str], Array]
    manifest: dict[str, Any] = field(default_factory=dict)
    labels: dict[str, tuple[str, float]] = field(default_factory=dict)  # id: class and redshift

    def _label_rows(self, classes: Array, truth: Array) -> list[dict[str, Any]]:
        catalog, rows = self.catalog, []
        chosen = catalog["candidate_label"] == 1
        close = np.abs(catalog["z_phot"] - truth) < 0.1
        pairs = set(zip(catalog["simulated"].tolist(), classes.tolist(), strict=True))
        for simulated, name in sorted(pair for pair in pairs if pair[1])[:_MOST_CLASSES]:
            members = (classes == name) & (catalog["simulated"] == simulated)
            row = {
                "name": f"simulated {name}" if simulated else name,
                "objects": members.sum(),
                "scored": (members & np.isfinite(catalog["qso_prob"])).sum(),
                "selected": (members & chosen).sum(),
                "announced": len(self.history.announced.intersection(catalog["id"][members])),
                "with_redshift": (members & chosen & np.isfinite(truth)).sum(),
                "close": (members & chosen & close).sum(),
            }
            rows.append(row)
        return rows

    def _candidate_row(self, row: int) -> tuple[str, list[str], str]:
        cells = [f"{self.catalog[name][row]:.{digits}f}".replace("nan", "") for name, digits in _DIGITS.items()]
        return self.catalog["id"][row], cells, self.catalog["flags"][row]

    def _change_rows(self) -> list[dict[str, Any]]:
        rows = np.flatnonzero(self.catalog["n_changes"] > 0)
        names = ("id", "change_kind", "change_mjd", "change_onset_mjd", "change_size", "change_significance")
        newest = rows[np.argsort(-self.catalog["change_mjd"][rows], kind="stable")][:_CHANGE_ROWS]
        return [{name: self.catalog[name][row] for name in names} for row in newest]

    def write(self, path: Path) -> None:
        catalog = self.catalog
        surveys = set(catalog["survey"])
        model = self.model.for_survey(surveys.pop()) if len(surveys) == 1 else self.model
        known = [self.labels.get(name, ("", np.nan)) for name in catalog["id"]]
        classes = np.array([name for name, _ in known], object)
        truth = np.array([z for _, z in known], float)
        candidates = np.flatnonzero(catalog["candidate_label"] == 1)
        best = candidates[np.argsort(-catalog["qso_prob"][candidates], kind="stable")][:TABLE_ROWS]
        note = f"{origin_of(catalog)} data" if catalog["simulated"].any() else ""
        real_and_labelled = catalog["id"][(classes != "") & (catalog["simulated"] == 0)]
        page = page_template("report.html").render(
            note=note,
            simulated=int(catalog["simulated"].sum()),
            objects=len(truth),
            scored=int(np.isfinite(catalog["qso_prob"]).sum()),
            candidates=len(candidates),
            history=self.history,
            changes=self._change_rows(),
            totals=self.totals,
            manifest=self.manifest,
            model=model,
            trained_on=int(self.model.was_trained_on(real_and_labelled).sum()),
            classes=self._label_rows(classes, truth),
            figures=report_figures(catalog, model, self.history.switches, truth, note),
            columns=list(_DIGITS),
            rows=[self._candidate_row(k) for k in best],
            curves=[plotted_points(self.points_of(catalog["id"][k])) for k in best[:LIGHT_CURVES]],
            band_colours=BAND_COLOURS,
        )
        write_whole(path, page.encode())
