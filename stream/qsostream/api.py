"""Classify light curves, subscribe to events, read a catalog."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack, overload

import numpy as np

from qsostream.errors import QsostreamError
from qsostream.formats.cells import parse_angle
from qsostream.formats.sources import RUN_MANIFEST
from qsostream.model.file import load_model
from qsostream.pipeline.endpoints import Endpoints
from qsostream.pipeline.events import Candidate, Change, Classification, DeadLetter, Photoz
from qsostream.pipeline.state.objects import States
from qsostream.pipeline.subscription import Filters, Subscription
from qsostream.results.catalog import catalog_rows, joined_pages
from qsostream.results.catalog_files import as_astropy, load_catalog
from qsostream.results.explanation import Explanation
from qsostream.results.first_use import compiling_ahead
from qsostream.results.offline import final_states, read_any
from qsostream.surveys.inputs import Hints
from qsostream.surveys.profile import built_in_surveys, load_survey

if TYPE_CHECKING:
    from astropy.table import Table
    from pandas import DataFrame

_EVENT_TYPES: dict[str, Any] = {
    "classifications": Classification,
    "candidates": Candidate,
    "changes": Change,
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


def _degrees(ra: Any, dec: Any) -> tuple[float, float] | None:
    if hasattr(ra, "icrs"):
        ra, dec = ra.icrs.ra, ra.icrs.dec
    if ra is None and dec is None:
        return None
    try:
        first, second = (
            parse_angle(angle, hours)
            if isinstance(angle, str)
            else float(angle.to_value("deg") if hasattr(angle, "unit") else angle)
            for angle, hours in ((ra, True), (dec, False))
        )
    except (TypeError, ValueError) as error:
        raise QsostreamError(f"ra and dec must each be one angle, or a number of degrees ({error})") from None
    return first, second


def _explain(light_curve: Any, survey: str | Path | None, model: str | Path | None, hints: Hints) -> Verdict:
    timeline = read_any(light_curve, "the light curve", load_survey(survey) if survey else None, hints)
    if len(timeline.object_ids) > 1:
        raise QsostreamError(f"the light curve holds {len(timeline.object_ids)} objects; use classify_all")
    chosen = load_model(model)
    with compiling_ahead():
        found = Explanation(next(final_states(timeline, chosen)), chosen, timeline.surveys)
    return Verdict(
        object_id=found.row["id"],
        is_candidate=bool(found.row["candidate_label"]),
        qso_prob=_known(found.row["qso_prob"]),
        z_phot=_known(found.row["z_phot"]),
        summary=found.verdict(),
        left_out=dict(timeline.tally.counts),
        row=found.row,
    )


def classify(
    light_curve: Any,
    *,
    ra: Any = None,
    dec: Any = None,
    position: Any = None,
    survey: str | Path | None = None,
    model: str | Path | None = None,
    columns: Mapping[str, str] | None = None,
) -> Verdict:
    """Classify one object, with no server, as the stream would.

    `light_curve` is a path, an astropy Table, a DataFrame or a dict, in any layout that `run` reads: at the least,
    the columns mjd, band, mag and mag_err. If it has no position, give `ra` and `dec` in degrees or as astropy angles,
    or a SkyCoord as `position`. `survey` defaults to what the table shows, or else SDSS. `columns` maps our names
    to the table's.

    >>> curve = {"mjd": [54300.4, 54302.4], "band": ["g", "g"], "mag": [19.2, 19.3], "mag_err": [0.02, 0.02]}
    >>> classify(curve, ra=0.5, dec=0.1).summary
    'No verdict yet: it needs 10 good epochs in g or r, and has 2 in g, 0 in r'
    """
    hints = Hints(columns or {}, _degrees(ra if position is None else position, dec))
    return _explain(light_curve, survey, model, hints)


def classify_all(
    table: Any,
    *,
    survey: str | Path | None = None,
    model: str | Path | None = None,
    columns: Mapping[str, str] | None = None,
) -> "Table | DataFrame":
    """The catalog of a table of many objects, in order of id, with no server.

    `table` is whatever `classify` takes, a list of paths, or a nested frame. A DataFrame gives a DataFrame, without
    the columns of PDFs and bins, and an empty one gives an empty one, so this can be passed to `map_partitions`.
    Anything else gives an astropy Table.
    """
    chosen, profile = load_model(model), load_survey(survey) if survey else None
    parts = []
    if not (hasattr(table, "columns") and len(table) == 0):
        timeline = read_any(table, "the table", profile, Hints(columns or {}))
        with compiling_ahead():
            parts = [catalog_rows(page, chosen, timeline.surveys) for page in final_states(timeline, chosen)]
    catalog = joined_pages(parts or [catalog_rows(States.unpack([], []), chosen, built_in_surveys())])
    if not hasattr(table, "iloc"):
        return as_astropy(catalog)
    from pandas import DataFrame

    flat = DataFrame({name: values for name, values in catalog.items() if values.ndim == 1})
    return flat.astype({name: "string[pyarrow]" for name in flat if catalog[name].dtype == object})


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
    group: str | None


@overload
def subscribe(
    topic: Literal["classifications"], broker: str | Path, **options: Unpack[_Options]
) -> Iterator[Classification]: ...
@overload
def subscribe(topic: Literal["candidates"], broker: str | Path, **options: Unpack[_Options]) -> Iterator[Candidate]: ...
@overload
def subscribe(topic: Literal["changes"], broker: str | Path, **options: Unpack[_Options]) -> Iterator[Change]: ...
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
    group: str | None = None,
) -> Iterator[Any]:
    """Typed events, from now or `from_start`, for ever or until none has come for `until_idle` seconds.

    `broker` is `kafka://host:port`, or a folder such as that of a run. `cone` is RA, declination and
    radius in degrees. Retractions pass the filters on probability and redshift.

    A `group` goes on where that name stopped, and `from_start` counts only its first time. An event is read once it
    has been handed to you.
    """
    if topic not in _EVENT_TYPES:
        raise QsostreamError(f"'{topic}' is not a topic of events; they are {', '.join(_EVENT_TYPES)}")
    endpoints = Endpoints(str(broker), namespace=namespace, kafka_options=kafka_options or {}, registry=registry)
    if "://" not in str(broker) and not namespace and (Path(broker) / RUN_MANIFEST).exists():
        endpoints = dataclasses.replace(endpoints, broker=None, run=Path(broker))
    filters = Filters(min_prob, min_z, max_z, cone)
    return _typed(
        Subscription(endpoints.open_broker(), topic, from_start, until_idle, filters, group), _EVENT_TYPES[topic]
    )


def _typed(subscription: Subscription, kind: Any) -> Iterator[Any]:
    names = [item.name for item in dataclasses.fields(kind)]
    with contextlib.closing(subscription):
        for record in subscription:
            event = kind(**{name: record[name] for name in names})
            subscription.acknowledge()
            yield event


def read_catalog(path: str | Path) -> "Table":
    """A catalog file, or the catalog in a run's folder, as an astropy Table with units. Unknown values are NaN."""
    return as_astropy(load_catalog(Path(path)))
