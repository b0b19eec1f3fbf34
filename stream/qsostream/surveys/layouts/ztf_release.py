"""ZTF's data releases, from IRSA or in bulk. A source has an id for each field and filter."""

from qsostream.formats.frame import Frame
from qsostream.surveys.layouts.rows import (
    add_rows,
    read_magnitudes,
    start_rows,
)
from qsostream.surveys.layouts.shared import Layout
from qsostream.surveys.profile import Survey
from qsostream.surveys.timeline import Timeline


def recognises(frame: Frame) -> bool:
    return frame.has("mag") and (
        frame.has("catflags") or frame.has("oid", "filtercode") or frame.has("=hmjd", "filterid")
    )


def read(frame: Frame, survey: Survey, timeline: Timeline) -> None:
    data = start_rows(frame, survey)
    read_magnitudes(frame, data)
    add_rows(frame, survey, timeline, data, join=True)


LAYOUT = Layout("a ZTF data release", recognises, read, "ztf")
