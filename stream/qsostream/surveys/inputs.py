"""Reads whatever a user names into a timeline, recognising each file by its content."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

import numpy as np

from qsostream.errors import QsostreamError
from qsostream.surveys.alert_fields import BadAlert, SkippedAlert
from qsostream.surveys.alert_schemas import AlertSchemas
from qsostream.surveys.alerts import CONTAINER_MAGIC, AlertReader, Outcome, kind_of
from qsostream.surveys.cas import is_cas_export, read_cas
from qsostream.surveys.detection_tables import describes_objects, read_detections, read_notes
from qsostream.surveys.frame import Frame
from qsostream.surveys.profile import Survey, built_in_surveys
from qsostream.surveys.sources import Source, UnreadableFile, list_files, open_sources
from qsostream.surveys.stripe82 import light_curve_width, read_light_curve
from qsostream.surveys.tables import PARQUET_MAGIC, open_parquet, parquet_batches, read_frames
from qsostream.surveys.tally import BAD_FILES, Tally
from qsostream.surveys.timeline import Timeline


@dataclass
class InputOptions:
    survey: Survey | None = None  # tables are SDSS, and alerts their own survey, unless this is set
    schemas: AlertSchemas | None = None
    first_mjd: float = -np.inf
    last_mjd: float = np.inf
    tally: Tally = field(default_factory=Tally)


def read_frame(frame: Frame, survey: Survey, timeline: Timeline) -> None:
    if is_cas_export(frame):
        read_cas(frame, survey, timeline)
    elif describes_objects(frame):
        read_notes(frame, timeline)
    else:
        read_detections(frame, survey, timeline)


def _alerts_in(source: Source, reader: AlertReader) -> Iterable[Outcome] | None:
    if source.head.startswith(CONTAINER_MAGIC):
        return reader.container(source.stream)
    if source.head.startswith(b"\0\0") and not source.head.startswith(b"\0\0\xfe\xff"):
        return reader.message(source.stream.read())
    if source.head.startswith(PARQUET_MAGIC):
        names = open_parquet(source).schema_arrow.names
        if kind := kind_of(names):
            columns = [name for name in names if name in kind.wanted or name in kind.wanted.get("", ())]
            return (one for batch in parquet_batches(source, 64, columns) for one in reader.arrow_rows(kind, batch))
    return None


def _read_source(source: Source, reader: AlertReader, options: InputOptions, timeline: Timeline) -> None:
    survey = options.survey or built_in_surveys()["sdss"]
    if (alerts := _alerts_in(source, reader)) is not None:
        for outcome in alerts:
            if isinstance(outcome, SkippedAlert):
                options.tally.count(str(outcome))
            elif isinstance(outcome, BadAlert):
                options.tally.reject("rejected alerts", f"{source.name}: {outcome}")
            else:
                timeline.add_messages(options.survey or built_in_surveys()[outcome.surveys[0]], outcome)
    elif width := light_curve_width(source):
        read_light_curve(source, width, survey, timeline)
    elif "readme" not in PurePosixPath(source.name).name.lower():
        for frame in read_frames(source, options.tally):
            read_frame(frame, survey, timeline)


def _sources(paths: Sequence[Path]) -> Iterator[Source]:
    for file in [file for path in paths for file in list_files(path)]:  # a missing path fails before any work
        yield from open_sources(file)


def require_detections(timeline: Timeline, origin: str) -> None:
    tally = timeline.tally
    if not timeline.measurement_count:
        counts = ", ".join(f"{count} {reason}" for reason, count in tally.counts.items())
        cause = tally.examples[0] if tally.examples else counts
        raise QsostreamError(f"no detections in {origin}" + (f": {cause}" if cause else ""))
    if unplaced := timeline.unplaced():
        if len(unplaced) == len(timeline.object_ids):
            raise QsostreamError(f"no positions in {origin}: add columns ra and dec, or a table of id, ra and dec")
        for name in unplaced:
            tally.reject("objects without a position", f"object {name!r} has no position in any table")


def read_inputs(
    paths: Sequence[Path], options: InputOptions | None = None, on_progress: Callable[[int], None] = lambda _: None
) -> Timeline:
    """Read everything before anything is published, so that a damaged archive stops a replay whole."""
    options = options or InputOptions()
    timeline = Timeline(options.tally, options.first_mjd, options.last_mjd)
    reader = AlertReader(options.schemas or AlertSchemas(), options.survey)
    for source in _sources(paths):
        try:
            _read_source(source, reader, options, timeline)
        except UnreadableFile as error:
            options.tally.reject(BAD_FILES, str(error))
        on_progress(timeline.measurement_count)
    require_detections(timeline, ", ".join(map(str, paths)))
    options.tally.announce()
    return timeline
