"""A table with a row a measurement, in total magnitudes or fluxes."""

import re

from qsostream.formats.columns import factor
from qsostream.formats.frame import Frame
from qsostream.formats.sources import UnreadableFile
from qsostream.science.compiled import Array
from qsostream.surveys.detections import NANOJANSKY_ZERO_POINT
from qsostream.surveys.layouts.rows import (
    add_rows,
    no_total,
    read_fluxes,
    read_magnitudes,
    start_rows,
)
from qsostream.surveys.layouts.shared import Layout
from qsostream.surveys.profile import Survey
from qsostream.surveys.timeline import Timeline


def _nanojanskys(frame: Frame, column: str) -> Array | float:
    """What one unit of a flux is, by its stated unit or the row's zero point."""
    if stated := factor(frame.unit_of(column) or frame.unit_of("flux"), "njy"):
        return stated
    if frame.has("zero_point"):
        return 10 ** (0.4 * (NANOJANSKY_ZERO_POINT - frame.numbers("zero_point")))
    raise UnreadableFile(
        f"{frame.source}: column {frame.name_of('flux')} has no known unit; name it as in flux_uJy, or add a column zp"
    )


def read_detections(frame: Frame, survey: Survey, timeline: Timeline) -> None:
    has_fluxes = frame.has("flux") and (frame.is_chosen("flux") or not frame.has("mag"))
    if not (frame.has("mag") or has_fluxes) and (
        differences := [name for name in frame.names if re.search("(?i)diff.*(flux|mag)(?!lim)|flux.*diff", name)]
    ):
        raise no_total(frame, f"column {differences[0]}", "add the reference flux")
    if has_fluxes and not frame.has("flux_err"):
        frame.use("flux_err", frame.name_of("mag_err"))
    frame.require("time", "band", *(("flux", "flux_err") if has_fluxes else ("mag", "mag_err")))
    data = start_rows(frame, survey)
    if has_fluxes:
        read_fluxes(frame, data, "flux", "flux_err", _nanojanskys(frame, "flux"), _nanojanskys(frame, "flux_err"))
    elif factor(frame.unit_of("mag"), "njy"):
        raise UnreadableFile(
            f"{frame.source}: column {frame.name_of('mag')} is in {frame.unit_of('mag')}, not magnitudes"
        )
    else:
        read_magnitudes(frame, data)
    add_rows(frame, survey, timeline, data)


LAYOUT = Layout("a table of detections", lambda _: True, read_detections)
