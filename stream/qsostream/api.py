"""Classify one light curve, subscribe to events, read a catalog."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, TypedDict, Unpack, overload

import numpy as np

from qsostream.errors import QsostreamError
from qsostream.formats.tables import frames_of
from qsostream.model.file import load_model
from qsostream.pipeline.endpoints import Endpoints
from qsostream.pipeline.engine import Engine
from qsostream.pipeline.events import Candidate, Classification, DeadLetter, Photoz
from qsostream.pipeline.subscription import Filters, read_topic
from qsostream.results.catalog_files import as_astropy, load_catalog
from qsostream.results.explanation import Explanation
from qsostream.surveys.inputs import read_frame, require_detections
from qsostream.surveys.profile import load_survey
from qsostream.surveys.timeline import Timeline

_EVENT_TYPES: dict[str, Any] = {
    "classifications": Classification,
    "candidates": Candidate,
    "photoz": Photoz,
    "dead-letters": DeadLetter,
}


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """What `classify` found. `row` has every column of the catalog, with NaN for what is unknown."""

    object_id: str
    is_candidate: bool
    qso_prob: float | None
    z_phot: float | None
    summary: str  # the verdict in words, or why there is none
    left_out: Mapping[str, int]  # counts of the input that could not be used, by reason
    row: Mapping[str, Any] = field(repr=False)


def _known(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def classify(
    light_curve: Any,
    *,
    ra: float | None = None,
    dec: float | None = None,
    survey: str | Path = "sdss",
    model: str | Path | None = None,
) -> Verdict:
    """Classify one object, with no server, exactly as the stream would.

    `light_curve` is an astropy Table, a DataFrame or a dict, with the columns mjd, band, mag and
    mag_err. The position, in degrees, comes from its columns ra and dec or from the arguments.

    >>> curve = {"mjd": [54300.4, 54302.4], "band": ["g", "g"], "mag": [19.2, 19.3], "mag_err": [0.02, 0.02]}
    >>> classify(curve, ra=0.5, dec=0.1).summary
    'No verdict yet: it needs 10 good epochs in g or r, and has 2 in g, 0 in r'
    """
    profile, timeline = load_survey(survey), Timeline()
    for frame in frames_of(light_curve, "the light curve", timeline.tally):
        frame.supply({"id": "object", "ra": ra, "dec": dec})
        read_frame(frame, profile, timeline)
    require_detections(timeline, "the light curve")
    if len(timeline.object_ids) > 1:
        raise QsostreamError(f"the light curve holds {len(timeline.object_ids)} objects; classify takes one")
    timeline.tally.announce()
    engine = Engine(load_model(model), timeline.surveys, catch_up=True)
    stored: Sequence[bytes | None] = [None]
    for detections in timeline.messages():
        states = engine.process(stored, detections).states
        stored = states.pack()
    found = Explanation(states, engine.model, engine.surveys)
    return Verdict(
        object_id=states.ids[0],
        is_candidate=bool(found.row["candidate_label"]),
        qso_prob=_known(found.row["qso_prob"]),
        z_phot=_known(found.row["z_phot"]),
        summary=found.verdict(),
        left_out=dict(timeline.tally.counts),
        row=found.row,
    )


class _Options(TypedDict, total=False):
    namespace: str
    from_start: bool
    until_idle: float | None
    min_prob: float | None
    min_z: float | None
    max_z: float | None
    cone: tuple[float, float, float] | None
    kafka_options: Mapping[str, str] | None
    registry: str | None


@overload
def subscribe(
    topic: Literal["classifications"], broker: str | Path, **options: Unpack[_Options]
) -> Iterator[Classification]: ...
@overload
def subscribe(topic: Literal["candidates"], broker: str | Path, **options: Unpack[_Options]) -> Iterator[Candidate]: ...
@overload
def subscribe(topic: Literal["photoz"], broker: str | Path, **options: Unpack[_Options]) -> Iterator[Photoz]: ...
@overload
def subscribe(
    topic: Literal["dead-letters"], broker: str | Path, **options: Unpack[_Options]
) -> Iterator[DeadLetter]: ...
def subscribe(
    topic: str,
    broker: str | Path,
    *,
    namespace: str = "",
    from_start: bool = False,
    until_idle: float | None = None,
    min_prob: float | None = None,
    min_z: float | None = None,
    max_z: float | None = None,
    cone: tuple[float, float, float] | None = None,
    kafka_options: Mapping[str, str] | None = None,
    registry: str | None = None,
) -> Iterator[Any]:
    """Typed events, from now or `from_start`, for ever or until none has come for `until_idle` seconds.

    `broker` is `kafka://host:port`, or a folder such as that of a run. `cone` is RA, declination and
    radius in degrees. Retractions pass the filters on probability and redshift.
    """
    if topic not in _EVENT_TYPES:
        raise QsostreamError(f"'{topic}' is not a topic of events; they are {', '.join(_EVENT_TYPES)}")
    endpoints = Endpoints(str(broker), namespace=namespace, kafka_options=kafka_options or {}, registry=registry)
    kind = _EVENT_TYPES[topic]
    names = [item.name for item in dataclasses.fields(kind)]
    records = read_topic(endpoints.open_broker(), topic, from_start, until_idle, Filters(min_prob, min_z, max_z, cone))
    return (kind(**{name: record[name] for name in names}) for record in records)


def read_catalog(path: str | Path) -> Any:
    """A catalog file, or the catalog in a run's folder, as an astropy Table with units. Unknown values are NaN."""
    return as_astropy(load_catalog(Path(path)))
