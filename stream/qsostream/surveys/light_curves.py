"""Whole light curves in memory, for training and evaluation."""

import dataclasses
import hashlib
from dataclasses import dataclass

import numpy as np

from qsostream.errors import QsostreamError
from qsostream.science.compiled import Array, Headers
from qsostream.science.curves import Curves, join_records, run_starts
from qsostream.science.measures import measure
from qsostream.surveys.detections import HEADER, blank, to_points
from qsostream.surveys.layouts.shared import QUASAR
from qsostream.surveys.profile import Survey
from qsostream.surveys.timeline import Note, Timeline


def id_hashes(ids: Array | list[str]) -> Array:
    """A stable 64-bit number for each id."""
    return np.frombuffer(b"".join(hashlib.blake2b(name.encode(), digest_size=8).digest() for name in ids), "<u8")


def is_held_out(ids: Array | list[str], fraction: float) -> Array:
    return id_hashes(ids) % 10_000 < fraction * 10_000


@dataclass
class LightCurves:
    survey: Survey
    ids: Array
    headers: Headers
    labels: Array  # "quasar", the name of another class, or "" if unknown
    redshifts: Array
    curves: Curves
    sources: Array  # the set that each came from, or else its label

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def is_quasar(self) -> Array:
        return self.labels == QUASAR

    def take(self, chosen: Array) -> "LightCurves":
        indices = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        ids, headers, labels, redshifts = (c[indices] for c in (self.ids, self.headers, self.labels, self.redshifts))
        return LightCurves(
            self.survey, ids, headers, labels, redshifts, self.curves.take(indices), self.sources[indices]
        )

    def where(self, keep: Array) -> "LightCurves":
        """The same objects with only some of their points."""
        return dataclasses.replace(self, curves=self.curves.where(keep))

    def measures(self) -> Array:
        return measure(self.curves, self.survey.rules).history


def collect(timeline: Timeline) -> LightCurves:
    """Every object of a timeline, with the position of its newest visit."""
    if len(timeline.surveys) > 1:
        raise QsostreamError(f"the light curves must be of one survey, not {' and '.join(timeline.surveys)}")
    (survey,) = timeline.surveys.values()
    ids = sorted(set(timeline.object_ids) - set(timeline.unplaced()))
    numbers = {name: number for number, name in enumerate(ids)}
    headers = blank(HEADER, len(ids))
    ebv = np.full(len(ids), np.nan)
    points = []
    owners = []
    for detections in timeline.messages():
        numbered = np.array([numbers[name] for name in detections.object_ids], np.int32)
        arrived = to_points(detections, timeline.surveys)
        points.append(arrived.points)
        owners.append(numbered[arrived.owners])
        headers[numbered] = detections.headers
        np.fmax.at(ebv, numbered, detections.headers["ebv"])
    headers["ebv"] = ebv
    owner = np.concatenate(owners)
    starts = run_starts(np.bincount(owner, minlength=len(ids)))
    as_arrived = Curves(join_records(points).take(np.argsort(owner, kind="stable")), starts)
    curves = measure(as_arrived, survey.rules).curves  # sorted and without repeats, as a stream would keep them
    notes = [timeline.notes.get(name, Note()) for name in ids]
    labels = np.array([note.label for note in notes])
    redshifts = np.array([note.redshift for note in notes])
    sources = np.array([note.source or note.label for note in notes])
    return LightCurves(survey, np.array(ids), headers, labels, redshifts, curves, sources)
