"""Turns scores into the records of the event topics."""

import hashlib
import importlib.metadata
from dataclasses import dataclass
from typing import Any

import numpy as np

from qsostream.formats.avro_columns import Choice, encode_columns
from qsostream.formats.cells import UNIX_EPOCH_MJD
from qsostream.model.candidacy import follow_candidacy
from qsostream.model.features import Quantities, select
from qsostream.model.file import Model
from qsostream.model.flags import FLAGS, distinct_lists, flag_matrix
from qsostream.pipeline.topics import CANDIDATES, CLASSIFICATIONS, ELASTICC, PHOTOZ, Message, Outgoing, schema_of
from qsostream.science.compiled import Array, Headers, Measures, Pdfs, Summaries, kernel
from qsostream.science.redshift import Z_GRID, main_peaks, quantiles
from qsostream.surveys.profile import Survey

REDSHIFT_MOVE = 0.1
_AGN_CLASS = 2332


@dataclass
class Updates:
    """Objects just after each message that changed them. One object's updates are together, and in order."""

    owners: Array  # the place of each among the summaries
    keys: list[bytes]
    surveys: list[Survey]
    headers: Headers
    mjd: Array
    measures: Measures


@kernel
def _follow_redshift(summaries: Summaries, owners: Array, standing: Array, z: Array) -> Array:
    moved = np.zeros(len(owners), np.bool_)
    for k in range(len(owners)):
        summary = summaries[owners[k]]
        if not standing[k]:
            summary["published_z"] = np.nan
        elif not (np.isnan(z[k]) or abs(z[k] - summary["published_z"]) < REDSHIFT_MOVE + 1e-3):
            summary["published_z"], moved[k] = z[k], True
    return moved


class _Events:
    def __init__(self, updates: Updates, model: Model, quantities: Quantities, choices: dict[str, Choice]) -> None:
        self._updates = updates
        self._model = model
        self._quantities = quantities
        self._choices = choices
        position = [updates.headers[name].astype("<f8").view("<u8") for name in ("ra", "dec")]
        ebv = np.nan_to_num(updates.headers["ebv"], nan=-1).astype("<f8").view("<u8")
        self._seen = np.ascontiguousarray(np.column_stack([updates.measures["digest"], *position, ebv]))

    def ids(self, topic: str, rows: Array) -> list[bytes]:
        start, keys = f"{topic} {self._model.id} ".encode(), self._updates.keys
        seen = self._seen[rows].view(f"V{self._seen.shape[1] * 8}").ravel().tolist()
        contents = (start + data + keys[k] for k, data in zip(rows.tolist(), seen, strict=True))
        return [hashlib.blake2b(content, digest_size=16).hexdigest().encode() for content in contents]

    def records(self, topic: str, rows: Array, extra: dict[str, Any]) -> list[Message]:
        schema = schema_of(topic)
        keys = [self._updates.keys[k] for k in rows.tolist()]
        names = [item["name"] for item in schema.plain["fields"]]
        columns: dict[str, Any] = {name: self._quantities[name][rows] for name in names if name in self._quantities}
        columns |= {name: Choice(values, np.asarray(codes)[rows]) for name, (values, codes) in self._choices.items()}
        columns |= {"event_id": self.ids(topic, rows), "object_id": keys, "model_id": Choice([self._model.id])}
        return list(zip(keys, encode_columns(schema, columns | extra, len(rows)), strict=True))

    def elasticc(self, rows: Array) -> list[Message]:
        records: list[Message] = []
        version = importlib.metadata.version("qsostream")
        for k, event_id in zip(rows.tolist(), self.ids(CLASSIFICATIONS, rows), strict=True):
            source = int(self._updates.headers["source_id"][k])
            key = self._updates.keys[k]
            record = {
                "alertId": source,
                "diaSourceId": source,
                "elasticcPublishTimestamp": round((self._updates.mjd[k] - UNIX_EPOCH_MJD) * 86_400_000),
                "brokerName": "qsostream",
                "brokerVersion": version,
                "classifierName": "qsostream-kde",
                "classifierParams": f"model {self._model.id}, event {event_id.decode()}, object {key.decode()}",
                "classifications": [{"classId": _AGN_CLASS, "probability": float(self._quantities["qso_prob"][k])}],
            }
            records.append((key, schema_of(ELASTICC).encode(record)))
        return records


def _photoz_columns(model: Model, quantities: Quantities, best_pdfs: Pdfs) -> Quantities:
    columns = {"z_phot_quantiles": quantiles(best_pdfs)}
    for name, pdfs in model.redshifts.paper_pdfs(quantities).items():
        columns |= {f"photoz_{name}_best": main_peaks(pdfs).best, f"photoz_{name}_quantiles": quantiles(pdfs)}
    return columns


def announce(updates: Updates, summaries: Summaries, model: Model, elasticc: bool) -> Outgoing:
    """Score the updates, bring the summaries' candidacy up to date, and return the events."""
    quantities = model.quantities(updates.measures, updates.headers, updates.surveys)
    scores = model.classifier.score(quantities)
    is_candidate = summaries["candidate"] != 0
    standing, switched = follow_candidacy(is_candidate, updates.owners, scores.probability)
    summaries["candidate"] = is_candidate
    scored = scores.stage >= 0
    with_redshift = np.flatnonzero((standing | switched) & scored)
    pdfs = model.redshifts.best_pdfs(select(quantities, with_redshift)).reshape(-1, len(Z_GRID))
    for name, values in model.redshifts.estimates(pdfs).items():
        quantities[name] = np.full(len(scored), np.nan)
        quantities[name][with_redshift] = values
    moved = np.flatnonzero(_follow_redshift(summaries, updates.owners, standing, quantities["z_phot"]))
    quantities |= {name: updates.headers[name] for name in ("ra", "dec", "simulated")}
    quantities |= {"mjd": updates.mjd, "qso_prob": scores.probability, "candidate": standing}
    numbers = {survey: number for number, survey in enumerate(dict.fromkeys(updates.surveys))}
    choices = {
        "survey": Choice(
            [survey.name for survey in numbers], np.array([numbers[survey] for survey in updates.surveys])
        ),
        "features": Choice(*distinct_lists(model.classifier.features, np.isfinite(scores.features))),
        "flags": Choice(*distinct_lists(list(FLAGS), flag_matrix(quantities, scores))),
    }
    events = _Events(updates, model, quantities, choices)
    rows = np.flatnonzero(scored)
    outgoing = {CLASSIFICATIONS: events.records(CLASSIFICATIONS, rows, {})}
    if switched.any():
        status = Choice(["retracted", "candidate"], standing[switched].astype(int))
        outgoing[CANDIDATES] = events.records(CANDIDATES, np.flatnonzero(switched), {"status": status})
    if len(moved):
        columns = _photoz_columns(model, select(quantities, moved), pdfs[np.searchsorted(with_redshift, moved)])
        outgoing[PHOTOZ] = events.records(PHOTOZ, moved, columns)
    if elasticc:
        outgoing[ELASTICC] = events.elasticc(rows)
    return outgoing
