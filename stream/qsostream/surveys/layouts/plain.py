"""Tables of detections, one row a measurement."""

import numpy as np

from qsostream.formats.cells import MAX_MJD
from qsostream.formats.frame import Frame
from qsostream.surveys.detections import MEASUREMENT, blank
from qsostream.surveys.layouts.shared import Layout, read_headers, read_ids, read_labels
from qsostream.surveys.profile import Survey
from qsostream.surveys.timeline import Timeline


def read_detections(frame: Frame, survey: Survey, timeline: Timeline) -> None:
    frame.require("id", "time", "band", "mag", "mag_err")
    if frame.has("ra") or frame.has("dec"):
        frame.require("ra", "dec")
    names, codes = read_ids(frame)
    data = blank(MEASUREMENT, len(frame))
    data["mjd"] = frame.times()
    frame.reject(~(np.abs(data["mjd"]) < MAX_MJD), "time", "is not an MJD, a JD or an ISO date")
    spelt, band_codes = frame.texts("band")
    bands = np.array([survey.band_number(name) for name in spelt], int)[band_codes]
    frame.reject(bands < 0, "band", f"is not a band of {survey.name} ({', '.join(survey.bands)}); see --survey")
    data["band"] = np.maximum(bands, 0)
    with np.errstate(over="ignore"):
        for name in ("mag", "mag_err", "airmass"):
            data[name] = frame.numbers(name)
        for name in ("seeing", "offset_ra", "offset_dec"):
            data[name] = frame.numbers(name, "arcsec")
    data["flagged"] = frame.numbers("flagged") > 0
    headers = read_headers(frame)
    timeline.add(survey, names, codes[frame.good], headers.compress(frame.good), data.compress(frame.good))
    read_labels(frame, names, codes, timeline)


LAYOUT = Layout("a table of detections", lambda _: True, read_detections)
