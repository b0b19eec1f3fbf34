"""ZTF alerts as detections: difference flux added to the reference, with the history and forced photometry."""

import numpy as np

from qsostream.formats.avro_walk import Columns, Wanted
from qsostream.formats.cells import JD_TO_MJD
from qsostream.science.compiled import Array, Measurements
from qsostream.science.curves import join_records
from qsostream.science.photometry import POGSON
from qsostream.surveys.alerts.fields import (
    AlertLayout,
    BadAlert,
    SkippedAlert,
    add_gaia,
    band_numbers,
    header_at,
    one_alert,
    stack,
)
from qsostream.surveys.detections import (
    CONFIRMED,
    DOUBTFUL,
    MEASUREMENT,
    NANOJANSKY_ZERO_POINT,
    REJECTED,
    UNRATED,
    Detections,
    blank,
    set_fluxes,
)
from qsostream.surveys.profile import Survey

HALF_EXPOSURE = 15 / 86400  # days from its jd to its middle
_SAME_SOURCE = 1.4  # arcsec from the reference source
_NEAR_ASTEROID = 2.0  # arcsec
_MIN_DRB = 0.5
_PIXEL = 1.01  # arcsec
_SHARED = {"jd": "f", "fid": "i", "magnr": "f", "distnr": "f"}
CANDIDATE = _SHARED | {"isdiffpos": "s", "candid": "i"}
CANDIDATE |= dict.fromkeys(("ra", "dec", "magpsf", "sigmapsf", "fwhm", "rb", "drb", "ssdistnr"), "f")
_FORCED = _SHARED | {"procstatus": "s"} | dict.fromkeys(("forcediffimflux", "forcediffimfluxunc", "magzpsci"), "f")
WANTED: Wanted = {
    "": {"objectId": "s", "Plx": "f", "e_Plx": "f"},
    "candidate": CANDIDATE,
    "prv_candidates": CANDIDATE,
    "fp_hists": _FORCED,
}


def nanojanskys(mags: Array) -> Array:
    return 10 ** (0.4 * (NANOJANSKY_ZERO_POINT - np.where(mags > 0, mags, np.nan)))  # failures are written as -999


def reference_flux(rows: dict[str, Array]) -> Array:
    """In nJy. With no reference source at the position, the difference is all the flux there is."""
    on_reference = (rows["distnr"] >= 0) & (rows["distnr"] < _SAME_SOURCE)
    return np.where(on_reference, nanojanskys(rows["magnr"]), np.where(rows["distnr"] > 0, 0, np.nan))


def set_detected_totals(data: Measurements, rows: dict[str, Array], signs: Array) -> None:
    size = nanojanskys(rows["magpsf"])
    set_fluxes(data, reference_flux(rows) + signs * size, size * rows["sigmapsf"] * POGSON)
    data["unforced"] = True


def set_forced_totals(data: Measurements, rows: dict[str, Array]) -> None:
    succeeded = (rows["forcediffimfluxunc"] > 0) & (rows["forcediffimflux"] != -99999)
    a_count = np.where(succeeded, nanojanskys(rows["magzpsci"]), np.nan)
    set_fluxes(data, reference_flux(rows) + rows["forcediffimflux"] * a_count, rows["forcediffimfluxunc"] * a_count)


def judge(data: Measurements, rb: Array, drb: Array, survey: Survey) -> None:
    """An alert's own candidate has drb, which outranks the rb that it keeps in later alerts' histories."""
    has_drb, low_rb = drb >= 0, (rb >= 0) & (rb < survey.min_reliability)
    bogus = has_drb & (drb < max(survey.min_reliability, _MIN_DRB))
    data["verdict"] = np.select([bogus, has_drb, low_rb], [REJECTED, CONFIRMED, DOUBTFUL], UNRATED)
    data["flagged"] |= bogus | (low_rb & ~has_drb)


def _dated(rows: dict[str, Array], survey: Survey) -> Measurements:
    data = blank(MEASUREMENT, len(rows["jd"]))
    data["mjd"] = rows["jd"] - (JD_TO_MJD - HALF_EXPOSURE)
    data["band"] = band_numbers(rows["fid"], survey)
    return data


def detected(candidates: dict[str, Array], survey: Survey) -> Measurements:
    measured = np.isfinite(candidates["magpsf"])  # the rest are upper limits
    rows = {name: values[measured] for name, values in candidates.items()}
    data = _dated(rows, survey)
    signs = np.select([np.isin(rows["isdiffpos"], marks) for marks in ([b"t", b"1"], [b"f", b"0"])], [1, -1], np.nan)
    set_detected_totals(data, rows, signs)
    judge(data, rows["rb"], rows["drb"], survey)
    data["seeing"] = rows["fwhm"] * _PIXEL
    return data


def _forced(rows: dict[str, Array], survey: Survey) -> Measurements:
    data = _dated(rows, survey)
    set_forced_totals(data, rows)
    data["flagged"] = ~np.isin(rows["procstatus"], [b"0", b""])
    return data


def is_asteroid(candidate: dict[str, Array]) -> bool:
    return bool(0 <= candidate["ssdistnr"][0] < _NEAR_ASTEROID and not 0 <= candidate["distnr"][0] < _SAME_SOURCE)


def to_detections(alert: Columns, survey: Survey) -> Detections:
    latest = alert["candidate"]
    object_id = alert[""]["objectId"][0].decode(errors="replace")
    if not (len(latest["jd"]) and object_id):
        raise BadAlert("the alert has no objectId or no candidate")
    if is_asteroid(latest):
        raise SkippedAlert("alerts of asteroids")
    data = join_records([_forced(alert["fp_hists"], survey), detected(stack(latest, alert["prv_candidates"]), survey)])
    header = header_at(latest["ra"][0], latest["dec"][0], latest["candid"][0])
    add_gaia(header, alert[""]["Plx"], alert[""]["e_Plx"])  # Fink's cross-match
    if not len(data):
        raise BadAlert("the alert has no magnitude")
    return one_alert(object_id, survey, header, data)


LAYOUT = AlertLayout("ztf", lambda fields: "candidate.jd" in fields, WANTED, to_detections)
