"""Puts any amount of input in order of observing time, through a scratch file and in little memory."""

import os
import re
import tempfile
import weakref
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from qsostream.formats.tally import OUT_OF_RANGE, SENTINELS, Tally
from qsostream.science.compiled import Array, Headers
from qsostream.science.curves import Curves, join_records, only
from qsostream.science.sky import first_of_groups
from qsostream.surveys.detections import (
    HEADER,
    MAX_MEASUREMENTS,
    MEASUREMENT,
    Detections,
    blank,
    is_usable,
    valid_times,
)
from qsostream.surveys.profile import Survey

_ROW = np.dtype([("object", "<i4"), ("sent", "<f8"), ("message", "<i8"), ("header", HEADER), ("data", MEASUREMENT)])
_UNGROUPED = -1
_NUMBERED = re.compile(r"\d[\d,.\s]*")  # an archive's id, however a spreadsheet has written it
_SAME_SOURCE = 1.5 / 3600  # degrees
_SPILL_ROWS = 250_000
_BATCH_ROWS = 100_000


@dataclass
class Note:
    """What a side table says of an object. The label and redshift never reach the stream."""

    ra: float = np.nan
    dec: float = np.nan
    ebv: float = np.nan
    label: str = ""
    redshift: float = np.nan
    source: str = ""  # the set that the label came from


@dataclass
class Timeline:
    """Readers add rows in any order; `messages` then yields them as visits, oldest first."""

    tally: Tally = field(default_factory=Tally)
    first_mjd: float = -np.inf
    last_mjd: float = np.inf
    notes: dict[str, Note] = field(default_factory=lambda: defaultdict(Note))
    surveys: dict[str, Survey] = field(default_factory=dict)
    measurement_count: int = 0
    simulated: bool = False
    layouts: Counter[str] = field(default_factory=Counter)  # files, by what they were read as
    named_by_file: dict[str, str] = field(default_factory=dict)  # ids that are files' names, and those files
    described: dict[str, set[str]] = field(default_factory=dict)  # side tables, and the ids in each
    joined: dict[str, tuple[float, float]] = field(default_factory=dict)  # where each object joined by position is

    def __post_init__(self) -> None:
        self._objects: dict[tuple[str, str], int] = {}
        self._unplaced: set[str] = set()
        self._joinable: dict[str, tuple[float, float]] = {}
        self._aliases: dict[str, str] = {}
        self._pending: list[Array] = []
        self._pending_rows = self._serial = 0
        self._spans: dict[float, list[tuple[int, int]]] = defaultdict(list)  # night: (offset, rows) in the file
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    @property
    def object_ids(self) -> list[str]:
        return [name for _, name in self._keys()[0]]

    def _keys(self) -> tuple[list[tuple[str, str]], Array]:
        """Each object's survey and id, and for each number in the rows, which of those it is."""
        numbers: dict[tuple[str, str], int] = {}
        joined = [
            numbers.setdefault((survey, self._aliases.get(name, name)), len(numbers)) for survey, name in self._objects
        ]
        return list(numbers), np.array(joined, np.int32)

    def join_by_position(self) -> int:
        """Give one id to those that name one source: the lowest, or the one in `joined`. Returns how many gave way."""
        if not self._joinable:
            return 0
        names = [*self.joined, *sorted(self._joinable.keys() - self.joined.keys(), key=lambda name: (len(name), name))]
        positions = self._joinable | self.joined
        ra, dec = np.transpose([positions[name] for name in names])
        for name, first in zip(names, first_of_groups(ra, dec, _SAME_SOURCE).tolist(), strict=True):
            if name == names[first] or name in self.joined:
                self.joined[name] = positions[name]
                continue
            self._aliases[name] = names[first]
            if name in self.notes:
                self.notes.setdefault(names[first], self.notes[name])
        return len(self._aliases)

    def has_any(self, names: set[str]) -> bool:
        return any(name in names for _, name in self._objects)

    def unplaced(self) -> list[str]:
        """The objects that have no position of their own, and none in a side table."""
        return sorted(name for name in self._unplaced if np.isnan(self.notes.get(name, Note()).ra))

    def add(
        self,
        survey: Survey,
        names: list[str],
        codes: Array,
        headers: Headers,
        data: Array,
        messages: Array | None = None,
        join: bool = False,
    ) -> None:
        """Add measurements, each with a header and the place of its id in `names`.

        `messages` numbers rows that belong together, from 0. Without it, visits are found from the times.
        With `join`, one source may have several ids.
        """
        if not len(data):
            return
        self.surveys[survey.name] = survey
        rows = np.empty(len(data), _ROW)
        rows["header"] = headers
        rows["data"] = data
        rows["message"] = _UNGROUPED
        rows["sent"] = valid_times(data)
        if messages is not None:
            newest = np.zeros(messages.max() + 1)
            np.maximum.at(newest, messages, rows["sent"])
            rows["sent"] = newest[messages]
            rows["message"] = messages + self._serial
            self._serial += len(newest)
        wanted = (rows["sent"] >= self.first_mjd) & (rows["sent"] < self.last_mjd)
        self.tally.count(OUT_OF_RANGE, np.count_nonzero(~wanted))
        numbers = np.zeros(len(names), np.int32)
        for code in np.unique(codes[wanted]).tolist():
            numbers[code] = self._objects.setdefault((survey.name, names[code]), len(self._objects))
        rows["object"] = numbers[codes]
        if join:
            for code, row in zip(*np.unique(codes, return_index=True), strict=True):
                if _NUMBERED.fullmatch(names[code]) and np.isfinite(headers["ra"][row]):
                    self._joinable.setdefault(names[code], (float(headers["ra"][row]), float(headers["dec"][row])))
        self._unplaced.update(names[code] for code in set(codes[wanted & np.isnan(headers["ra"])].tolist()))
        self.tally.count(SENTINELS, np.count_nonzero(wanted & ~is_usable(data)))
        self.measurement_count += int(wanted.sum())
        self.simulated |= bool(headers["simulated"].any())
        self._pending.append(only(rows, wanted))
        self._pending_rows += len(rows)
        if self._pending_rows >= _SPILL_ROWS:
            self._spill()

    def add_messages(self, survey: Survey, detections: Detections) -> None:
        data, owners = detections.measurements.points, detections.measurements.owners
        self.add(survey, detections.object_ids, owners, detections.headers[owners], data, messages=owners)

    def _spill(self) -> None:
        rows = join_records([*self._pending, blank(_ROW, 0)])
        self._pending, self._pending_rows = [], 0
        # One survey's noon serves all: a visit that it splits is only sent as two messages.
        nights = np.floor(rows["sent"] - next((survey.noon for survey in self.surveys.values()), 0))
        order = np.argsort(nights, kind="stable")
        offset = self._file.tell()
        self._file.write(rows.take(order).view(np.uint8).data)
        self._file.flush()
        for night, count in zip(*np.unique(nights, return_counts=True), strict=True):
            self._spans[night].append((offset, count))
            offset += count * _ROW.itemsize

    def messages(self) -> Iterator[Detections]:
        self._spill()
        keys, numbers = self._keys()
        gaps = np.array([self.surveys[survey].visit_gap / 86400 for survey, _ in keys])
        notes = [self.notes.get(name, Note()) for _, name in keys]
        noted = {name: np.array([getattr(note, name) for note in notes]) for name in ("ra", "dec", "ebv")}
        parts: list[bytes] = []
        nights = sorted(self._spans)
        for night in nights:
            parts += [os.pread(self._file.fileno(), rows * _ROW.itemsize, at) for at, rows in self._spans[night]]
            if night == nights[-1] or sum(map(len, parts)) >= _BATCH_ROWS * _ROW.itemsize:
                rows, parts = np.frombuffer(bytearray().join(parts), _ROW), []
                rows["object"] = numbers[rows["object"]]
                yield _visits(rows, keys, gaps, noted)


def _visits(rows: Array, keys: list[tuple[str, str]], gaps: Array, noted: dict[str, Array]) -> Detections:
    """Rows as messages, oldest first. `keys` (survey and id), `gaps` and `noted` go by object number."""
    fields = [field.copy() for field in (rows["data"]["band"], rows["sent"], rows["message"], rows["object"])]
    order = np.lexsort(fields)
    sent, message, owner = (field[order] for field in fields[1:])
    apart = (np.diff(owner) != 0) | (np.diff(message) != 0) | (np.diff(sent) > gaps[owner[1:]])
    firsts = np.flatnonzero(np.append(True, apart))
    place_in_visit = np.arange(len(rows)) - np.repeat(firsts, np.diff(firsts, append=len(rows)))
    firsts = np.flatnonzero(place_in_visit % MAX_MEASUREMENTS == 0)
    headers, owners = rows.take(order[firsts])["header"].copy(), owner[firsts]
    headers["ebv"] = np.fmax.reduceat(rows["header"]["ebv"][order], firsts)
    for name, values in noted.items():
        headers[name] = np.where(np.isnan(headers[name]), values[owners], headers[name])
    surveys, ids = zip(*[keys[k] for k in owners.tolist()], strict=True)
    measurements = Curves(rows.take(order)["data"], np.append(firsts, len(rows)))
    visits = Detections(list(ids), list(surveys), headers, measurements)
    order = np.argsort(visits.newest(), kind="stable")
    return visits.take(order[np.isfinite(headers["ra"][order])])
