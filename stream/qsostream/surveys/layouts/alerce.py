"""ALeRCE's ZTF detections and forced photometry. Their plain magnitudes are of the difference."""

import numpy as np

from qsostream.formats.frame import Frame
from qsostream.science.photometry import POGSON
from qsostream.surveys.alerts import ztf
from qsostream.surveys.layouts.rows import (
    NO_TOTAL,
    add_rows,
    start_rows,
)
from qsostream.surveys.layouts.shared import Layout
from qsostream.surveys.profile import Survey
from qsostream.surveys.timeline import Timeline

_FAILED = 99  # it writes an error of 100 where it has none


def recognises(frame: Frame) -> bool:
    return frame.has("magpsf_corr") or frame.has("mag_corr", "isdiffpos") or frame.has("mag_corr", "e_mag_corr")


def read(frame: Frame, survey: Survey, timeline: Timeline) -> None:
    difference, error = ("magpsf", "sigmapsf") if frame.has("magpsf_corr") else ("=mag", "e_mag")
    total = f"{difference.lstrip('=')}_corr"
    data = start_rows(frame, survey)
    data["mag"] = frame.numbers(total)
    uncorrected = frame.matches("corrected", "f|false|0") | ~(data["mag"] < _FAILED)
    frame.drop(uncorrected, NO_TOTAL)
    with np.errstate(over="ignore"):
        errors = frame.numbers(error) * np.exp(POGSON * (data["mag"] - frame.numbers(difference)))
        for name in (f"{error}_corr", f"{error}_corr_ext"):
            stated = frame.numbers(name)
            errors = np.where((stated < _FAILED) & (np.isnan(errors) | name.endswith("ext")), stated, errors)
        data["mag_err"] = errors
    data["flagged"] = frame.is_true("dubious")
    data["unforced"] = difference == "magpsf"
    ztf.judge(data, frame.numbers("rb"), frame.numbers("drb"), survey)
    add_rows(frame, survey, timeline, data, understood="procstatus")


LAYOUT = Layout("ALeRCE's ZTF photometry", recognises, read, "ztf")
