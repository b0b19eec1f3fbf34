"""Rubin's tables, in nJy. psfFlux is the total in ForcedSource, and the difference everywhere else."""

import numpy as np

from qsostream.formats.columns import factor
from qsostream.formats.frame import Frame
from qsostream.formats.sources import UnreadableFile
from qsostream.surveys.alerts import rubin
from qsostream.surveys.detections import REJECTED
from qsostream.surveys.layouts.rows import (
    add_rows,
    no_total,
    read_fluxes,
    start_rows,
)
from qsostream.surveys.layouts.shared import Layout
from qsostream.surveys.profile import Survey
from qsostream.surveys.timeline import Timeline

_FORCED_FLAGS = ("psfFlux_flag", "invalidPsfFlag", "pixelFlags_saturatedCenter", "pixelFlags_crCenter")


def _is_forced_source(frame: Frame) -> bool:
    is_of_alerts = frame.has("diaSourceId") or frame.has("diaForcedSourceId")
    return frame.has("psfDiffFlux") or (not is_of_alerts and frame.has("coord_ra") and frame.has("=objectId"))


def recognises(frame: Frame) -> bool:
    marks = ("diaObjectId", "diaSourceId", "midpointMjdTai", "expMidptMJD", "psfDiffFlux", "coord_ra")
    return frame.has("scienceFlux") or (
        (frame.has("psfFlux") or frame.has("=psfMag", "diaSourceId")) and any(map(frame.has, marks))
    )


def read(frame: Frame, survey: Survey, timeline: Timeline) -> None:
    is_forced = _is_forced_source(frame)
    if not (is_forced or frame.has("scienceFlux")):
        raise no_total(frame, "psfFlux in this table", "select scienceFlux too, or use ForcedSource with psfDiffFlux")
    if not frame.has("time") and frame.has("visit"):
        raise UnreadableFile(f"{frame.source} has visits and no times; join it to the Visit table for expMidptMJD")
    if frame.has("diaObjectId") and not frame.is_chosen("id"):
        frame.use("id", "diaObjectId")
        frame.drop(frame.matches("id", "0"), "detections of asteroids")
    data = start_rows(frame, survey)
    flux = "psfFlux" if is_forced else "scienceFlux"
    scale = factor(frame.unit_of(flux), "njy") or 1
    read_fluxes(frame, data, flux, f"{flux}Err", scale, scale)
    flags = [frame.is_true(name) for name in (_FORCED_FLAGS if is_forced else rubin.FLAGS)]
    doubtful = frame.numbers("reliability") < survey.min_reliability
    data["flagged"] = np.any(flags, axis=0) | doubtful | (frame.numbers("timeWithdrawnMjdTai") > 0)
    data["verdict"] = REJECTED * data["flagged"]
    data["unforced"] = not is_forced and (frame.has("diaSourceId") or frame.has("reliability"))
    if frame.has("ixxPSF", "iyyPSF"):
        data["seeing"] = rubin.seeing(frame.numbers("ixxPSF"), frame.numbers("iyyPSF"))
    add_rows(frame, survey, timeline, data, understood=".*flag.*|.*valid.*")


LAYOUT = Layout("a Rubin table", recognises, read, "rubin")
