"""ZTF alerts as detections: difference flux added to the reference, with the history and forced photometry."""

import numpy as np

from qsostream.formats.avro_walk import Columns, Wanted
from qsostream.formats.cells import JD_TO_MJD
from qsostream.science.compiled import Array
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

_START_JD_TO_MID_MJD = JD_TO_MJD - 15 / 86400  # an exposure lasts 30 s
_SAME_SOURCE = 1.4  # arcsec from the reference source
_NEAR_ASTEROID = 2.0  # arcsec
_MIN_DRB = 0.5
NANOJANSKY_A_MAGGY = 10 ** (0.4 * NANOJANSKY_ZERO_POINT)
_PIXEL = 1.01  # arcsec
_SHARED = {"jd": "f", "fid": "i", "magnr": "f", "distnr": "f"}
_CANDIDATE = _SHARED | {"isdiffpos": "s", "candid": "i"}
_CANDIDATE |= dict.fromkeys(("ra", "dec", "magpsf", "sigmapsf", "fwhm", "rb", "drb", "ssdistnr"), "f")
_FORCED = _SHARED | {"procstatus": "s"} | dict.fromkeys(("forcediffimflux", "forcediffimfluxunc", "magzpsci"), "f")
WANTED: Wanted = {
    "": {"objectId": "s", "Plx": "f", "e_Plx": "f"},
    "candidate": _CANDIDATE,
    "prv_candidates": _CANDIDATE,
    "fp_hists": _FORCED,
}


def _maggies(mags: Array) -> Array:
    return 10 ** (-0.4 * np.where(mags > 0, mags, np.nan))  # failures are written as -999


def _total(rows: dict[str, Array], difference: Array, error: Array, survey: Survey) -> Array:
    # With no reference source at the position, the difference is all the flux there is.
    on_reference = (rows["distnr"] >= 0) & (rows["distnr"] < _SAME_SOURCE)
    flux = difference + np.where(on_reference, _maggies(rows["magnr"]), np.where(rows["distnr"] > 0, 0, np.nan))
    data = blank(MEASUREMENT, len(flux))
    data["mjd"] = rows["jd"] - _START_JD_TO_MID_MJD
    data["band"] = band_numbers(rows["fid"], survey)
    set_fluxes(data, flux * NANOJANSKY_A_MAGGY, error * NANOJANSKY_A_MAGGY)
    return data


def _detected(candidates: dict[str, Array], survey: Survey) -> Array:
    measured = np.isfinite(candidates["magpsf"])  # the rest are upper limits
    rows = {name: values[measured] for name, values in candidates.items()}
    size = _maggies(rows["magpsf"])
    sign = np.select([np.isin(rows["isdiffpos"], signs) for signs in ([b"t", b"1"], [b"f", b"0"])], [1, -1], np.nan)
    data = _total(rows, sign * size, size * rows["sigmapsf"] * POGSON, survey)
    # An alert's own candidate has drb, which outranks the rb that it keeps in later alerts' histories.
    has_drb, low_rb = rows["drb"] >= 0, (rows["rb"] >= 0) & (rows["rb"] < survey.min_reliability)
    bogus = has_drb & (rows["drb"] < max(survey.min_reliability, _MIN_DRB))
    data["verdict"] = np.select([bogus, has_drb, low_rb], [REJECTED, CONFIRMED, DOUBTFUL], UNRATED)
    data["flagged"] = bogus | (low_rb & ~has_drb)
    data["unforced"] = True
    data["seeing"] = rows["fwhm"] * _PIXEL
    return data


def _forced(rows: dict[str, Array], survey: Survey) -> Array:
    succeeded = (rows["forcediffimfluxunc"] > 0) & (rows["forcediffimflux"] != -99999)
    maggies_a_count = np.where(succeeded, _maggies(rows["magzpsci"]), np.nan)
    data = _total(rows, rows["forcediffimflux"] * maggies_a_count, rows["forcediffimfluxunc"] * maggies_a_count, survey)
    data["flagged"] = ~np.isin(rows["procstatus"], [b"0", b""])
    return data


def to_detections(alert: Columns, survey: Survey) -> Detections:
    latest = alert["candidate"]
    object_id = alert[""]["objectId"][0].decode(errors="replace")
    if not (len(latest["jd"]) and object_id):
        raise BadAlert("the alert has no objectId or no candidate")
    if 0 <= latest["ssdistnr"][0] < _NEAR_ASTEROID and not 0 <= latest["distnr"][0] < _SAME_SOURCE:
        raise SkippedAlert("alerts of asteroids")
    data = join_records([_forced(alert["fp_hists"], survey), _detected(stack(latest, alert["prv_candidates"]), survey)])
    header = header_at(latest["ra"][0], latest["dec"][0], latest["candid"][0])
    add_gaia(header, alert[""]["Plx"], alert[""]["e_Plx"])  # Fink's cross-match
    if not len(data):
        raise BadAlert("the alert has no magnitude")
    return one_alert(object_id, survey, header, data)


LAYOUT = AlertLayout("ztf", lambda fields: "candidate" in fields, WANTED, to_detections)
