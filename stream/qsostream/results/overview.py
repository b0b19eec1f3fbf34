"""The few columns that a list of objects needs, from summaries alone, and the filters on them."""

import csv
import io
from dataclasses import dataclass

import numpy as np

from qsostream.model.candidacy import THRESHOLD
from qsostream.model.features import COLOURS, feature_matrix, select
from qsostream.model.file import Model
from qsostream.model.flags import FLAGS, flag_matrix
from qsostream.pipeline.state.objects import States
from qsostream.results.catalog import Catalog, by_survey, joined_names, kind_columns
from qsostream.results.csv_files import as_spreadsheet_text
from qsostream.science.compiled import Array, Summaries
from qsostream.science.sky import separation
from qsostream.surveys.profile import Survey

_QUANTITIES = ("ra", "dec", "simulated", "coadd_r", "epochs")
# The TOM Toolkit's CSV import knows name, type, ra, dec and epoch, and keeps other columns as extras.
_TARGET_EXTRAS = {"qso_prob": ".3f", "z_phot": ".2f", "coadd_r": ".2f", "simulated": "d"}


def _survey_rows(summaries: Summaries, model: Model, survey: Survey) -> Catalog:
    quantities = model.quantities(summaries["measures"], summaries, survey)
    scores = model.score(quantities)
    chosen = scores.probability > THRESHOLD
    if not model.classifier.is_calibrated:
        chosen |= (model.classifier.score_bins(scores).probability > THRESHOLD).any(axis=1)
    redshifts = np.full(len(chosen), np.nan)
    rows = np.flatnonzero(chosen & np.isfinite(feature_matrix(quantities, COLOURS)).any(axis=1))
    redshifts[rows] = model.redshifts.estimates(model.redshifts.best_pdfs(select(quantities, rows)))["z_phot"]
    changed = (summaries["episodes"]["opened"] > 0) & np.isfinite(summaries["announced"])
    return {name: np.array(quantities[name]) for name in _QUANTITIES} | {
        "candidate_label": chosen.astype(np.int16),
        "qso_prob": scores.probability,
        "z_phot": redshifts,
        "looks_like": kind_columns(scores)["looks_like"],
        "change_mjd": np.where(changed, summaries["episodes"]["opened"], np.nan),
        "last_mjd": summaries["mjd"].copy(),
        "flags": joined_names(list(FLAGS), flag_matrix(quantities, scores, model.classifier)),
    }


def overview_rows(states: States, model: Model, known: dict[str, Survey]) -> Catalog:
    summaries = states.measured(known).summaries
    columns = by_survey(
        states.survey_names, lambda name, rows: _survey_rows(summaries.take(rows), model.for_survey(name), known[name])
    )
    return {"id": np.array(states.ids, object)} | columns


@dataclass(frozen=True)
class Selection:
    candidates: bool = True
    changed: bool = False
    min_prob: float | None = None
    min_z: float | None = None
    max_z: float | None = None
    max_mag: float | None = None  # in r
    cone: tuple[float, float, float] | None = None  # RA, declination and radius, in degrees
    text: str = ""  # part of the id

    def rows(self, table: Catalog) -> Array:
        keep = (table["candidate_label"] == 1) | (not self.candidates)
        keep &= np.isfinite(table["change_mjd"]) | (not self.changed)
        for name, limit, sign in (
            ("qso_prob", self.min_prob, 1),
            ("z_phot", self.min_z, 1),
            ("z_phot", self.max_z, -1),
            ("coadd_r", self.max_mag, -1),
        ):
            if limit is not None:
                keep &= sign * (table[name] - limit) >= -1e-6
        rows = np.flatnonzero(keep)
        if self.cone:
            ra, dec, radius = self.cone
            rows = rows[np.abs(table["dec"][rows] - dec) <= radius + 1e-9]
            rows = rows[separation(table["ra"][rows], table["dec"][rows], ra, dec) <= radius]
        if text := self.text.casefold():
            rows = rows[np.array([text in name.casefold() for name in table["id"][rows]], bool)]
        return rows


def target_list(table: Catalog, rows: Array) -> str:
    """As the TOM Toolkit's CSV import takes it, most probable first."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["name", "type", "ra", "dec", "epoch", *_TARGET_EXTRAS])
    for row in rows[np.lexsort((table["id"][rows], -table["qso_prob"][rows]))]:
        extras = [format(table[name][row], spec).replace("nan", "") for name, spec in _TARGET_EXTRAS.items()]
        position = (f"{table[name][row]:.7f}" for name in ("ra", "dec"))
        writer.writerow([as_spreadsheet_text(table["id"][row]), "SIDEREAL", *position, 2000, *extras])
    return text.getvalue()
