"""Reads whatever a user names into a timeline, recognising each file by its content."""

import codecs
from collections.abc import Iterable, Sequence
from pathlib import Path, PurePosixPath

from qsostream.errors import QsostreamError
from qsostream.formats.avro_framing import CONTAINER_MAGIC
from qsostream.formats.frame import Frame
from qsostream.formats.sources import Source, UnreadableFile, list_files, open_sources
from qsostream.formats.tables import PARQUET_MAGIC, open_parquet, parquet_batches, read_frames
from qsostream.formats.tally import BAD_FILES
from qsostream.surveys.alerts.fields import BadAlert, SkippedAlert
from qsostream.surveys.alerts.reader import AlertReader, Outcome, alert_layout_of
from qsostream.surveys.alerts.schemas import AlertSchemas
from qsostream.surveys.layouts.known import layout_of
from qsostream.surveys.layouts.stripe82 import light_curve_width, read_light_curve
from qsostream.surveys.profile import Survey, built_in_surveys
from qsostream.surveys.timeline import Timeline


def read_frame(frame: Frame, survey: Survey, timeline: Timeline) -> None:
    layout_of(frame).read(frame, survey, timeline)


def _alerts_in(source: Source, reader: AlertReader) -> Iterable[Outcome] | None:
    if source.head.startswith(CONTAINER_MAGIC):
        return reader.container(source.stream)
    if source.head.startswith(b"\0\0") and not source.head.startswith(codecs.BOM_UTF32_BE):  # Rubin's wire framing
        return reader.message(source.stream.read())
    if source.head.startswith(PARQUET_MAGIC):
        names = open_parquet(source).schema_arrow.names
        if kind := alert_layout_of(names):
            columns = [name for name in names if name in kind.wanted or name in kind.wanted.get("", ())]
            return (one for batch in parquet_batches(source, 64, columns) for one in reader.arrow_rows(kind, batch))
    return None


def _read_source(source: Source, reader: AlertReader, survey: Survey | None, timeline: Timeline) -> None:
    tally, known = timeline.tally, built_in_surveys()
    if (alerts := _alerts_in(source, reader)) is not None:
        for outcome in alerts:
            if isinstance(outcome, SkippedAlert):
                tally.count(str(outcome))
            elif isinstance(outcome, BadAlert):
                tally.reject("rejected alerts", f"{source.name}: {outcome}")
            else:
                timeline.add_messages(survey or known[outcome.surveys[0]], outcome)
    elif width := light_curve_width(source):
        read_light_curve(source, width, survey or known["sdss"], timeline)
    elif "readme" not in PurePosixPath(source.name).name.lower():
        for frame in read_frames(source, tally):
            read_frame(frame, survey or known["sdss"], timeline)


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
    paths: Sequence[Path],
    timeline: Timeline | None = None,
    survey: Survey | None = None,
    alerts: AlertReader | None = None,
) -> Timeline:
    """Read everything before anything is published, so that a damaged archive stops a replay whole.

    Without `survey`, tables are SDSS and alerts are of their own survey.
    """
    timeline = timeline or Timeline()
    alerts = alerts or AlertReader(AlertSchemas(), survey)
    for file in [file for path in paths for file in list_files(path)]:  # a missing path fails before any work
        for source in open_sources(file):
            try:
                _read_source(source, alerts, survey, timeline)
            except UnreadableFile as error:
                timeline.tally.reject(BAD_FILES, str(error))
    require_detections(timeline, ", ".join(map(str, paths)))
    timeline.tally.announce()
    return timeline
