"""The text files of ZTF's forced-photometry service: one position, given in the comments."""

import re

from qsostream.formats.frame import Frame
from qsostream.surveys.alerts import ztf
from qsostream.surveys.layouts.rows import (
    add_rows,
    no_total,
    start_rows,
)
from qsostream.surveys.layouts.shared import Layout
from qsostream.surveys.profile import Survey
from qsostream.surveys.timeline import Timeline

_BAD_CALIBRATION = 1 << 25  # of infobitssci


def read(frame: Frame, survey: Survey, timeline: Timeline) -> None:
    frame.require("forcediffimfluxunc", "zpdiff")
    if not frame.has("nearestrefmag"):
        raise no_total(frame, "column forcediffimflux", "it needs nearestrefmag")
    for name, title in (("ra", r"R\.A\."), ("dec", r"Dec\.")):
        if found := re.search(rf"Requested\sinput\s{title}\s*=\s*([-+\d.]+)", frame.comments):
            frame.supply({name: found[1]})
    frame.use("seeing", "sciinpseeing")  # in pixels, which are an arcsecond
    data = start_rows(frame, survey)
    data["mjd"] += ztf.HALF_EXPOSURE
    names = {"magnr": "nearestrefmag", "distnr": "dnearestrefsrc", "magzpsci": "zpdiff"}
    rows = {name: frame.numbers(names.get(name, name)) for name in (*names, "forcediffimflux", "forcediffimfluxunc")}
    if not frame.has("dnearestrefsrc"):
        rows["distnr"][:] = 0
    ztf.set_forced_totals(data, rows)
    data["flagged"] = frame.numbers("infobitssci") >= _BAD_CALIBRATION
    add_rows(frame, survey, timeline, data, understood="procstatus")


LAYOUT = Layout("ZTF's forced-photometry service", lambda frame: frame.has("forcediffimflux"), read, "ztf")
