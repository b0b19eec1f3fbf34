"""The fields of ZTF's alerts as a table, as the APIs of Fink and Lasair give them."""

import numpy as np

from qsostream.formats.frame import Frame
from qsostream.surveys.alerts import ztf
from qsostream.surveys.layouts.rows import (
    LIMITS,
    NO_TOTAL,
    add_rows,
    no_total,
    start_rows,
)
from qsostream.surveys.layouts.shared import Layout
from qsostream.surveys.profile import Survey
from qsostream.surveys.timeline import Timeline


def recognises(frame: Frame) -> bool:
    return frame.has("magpsf") or frame.has("=mag", "isdiffpos")


def read(frame: Frame, survey: Survey, timeline: Timeline) -> None:
    if not frame.has("magpsf", "magnr", "isdiffpos"):
        difference = frame.name_of(frame.first_of("magpsf", "mag"))
        raise no_total(frame, f"column {difference}", "it needs magnr and isdiffpos, or magpsf_corr")
    frame.require("sigmapsf")
    rows = {name: frame.numbers(name) for name in ("magpsf", "sigmapsf", "magnr", "distnr")}
    frame.drop(np.isnan(rows["magpsf"]), LIMITS)
    if not frame.has("distnr"):
        rows["distnr"][:] = 0
    signs = np.select(
        [frame.is_true("isdiffpos"), frame.matches("isdiffpos", r"f|false|(0|-1)(\.0*)?")], [1, -1], np.nan
    )
    data = start_rows(frame, survey)
    frame.drop(np.isnan(signs * rows["magnr"]), NO_TOTAL)
    if frame.name_of("time").lower().endswith("jd") and frame.has("=jd") and not frame.has("=mjd"):
        data["mjd"] += ztf.HALF_EXPOSURE
    ztf.set_detected_totals(data, rows, signs)
    data["flagged"] = frame.matches("tag", "badquality")
    ztf.judge(data, frame.numbers("rb"), frame.numbers("drb"), survey)
    add_rows(frame, survey, timeline, data, understood="nbad|.*gaia.*flag.*")


LAYOUT = Layout("ZTF alerts as a table", recognises, read, "ztf")
