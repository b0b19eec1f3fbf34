"""ZTF alerts as detections: difference flux added to the reference, with the history and forced photometry."""

import numpy as np

from qsostream.science.compiled import Array
from qsostream.science.curves import join_records
from qsostream.science.photometry import POGSON
from qsostream.surveys.alert_fields import BadAlert, SkippedAlert, band_numbers, header_at, stack
from qsostream.surveys.avro_walk import Columns, Wanted
from qsostream.surveys.detections import MEASUREMENT, Detections, blank, one_alert
from qsostream.surveys.profile import Survey

_START_JD_TO_MID_MJD = 2_400_000.5 - 15 / 86400
_SAME_SOURCE = 1.4  # arcsec from the reference source
_NEAR_ASTEROID = 2.0  # arcsec
_SHARED = {"jd": "f", "fid": "i", "magnr": "f", "distnr": "f"}
_CANDIDATE = _SHARED | {"isdiffpos": "s", "candid": "i"}
_CANDIDATE |= dict.fromkeys(("ra", "dec", "magpsf", "sigmapsf", "fwhm", "rb", "ssdistnr"), "f")
_FORCED = _SHARED | {"procstatus": "s"} | dict.fromkeys(("forcediffimflux", "forcediffimfluxunc", "magzpsci"), "f")
WANTED: Wanted = {"": {"objectId": "s"}, "candidate": _CANDIDATE, "prv_candidates": _CANDIDATE, "fp_hists": _FORCED}


def _maggies(mags: Array) -> Array:
    return 10 ** (-0.4 * np.where(mags > 0, mags, np.nan))  # failures are written as -999


def _total(rows: dict[str, Array], difference: Array, error: Array, survey: Survey) -> Array:
    # With no reference source at the position, the difference is all the flux there is.
    on_reference = (rows["distnr"] >= 0) & (rows["distnr"] < _SAME_SOURCE)
    flux = difference + np.where(on_reference, _maggies(rows["magnr"]), np.where(rows["distnr"] > 0, 0, np.nan))
    flux[~(flux > 0)] = np.nan
    data = blank(MEASUREMENT, len(flux))
    data["mjd"] = rows["jd"] - _START_JD_TO_MID_MJD
    data["band"] = band_numbers(rows["fid"], survey)
    data["mag"] = -2.5 * np.log10(flux)
    data["mag_err"] = error / flux / POGSON
    return data


def to_detections(alert: Columns, survey: Survey) -> Detections:
    latest, forced = alert["candidate"], alert["fp_hists"]
    object_id = alert[""]["objectId"][0].decode(errors="replace")
    if not (len(latest["jd"]) and object_id):
        raise BadAlert("the alert has no objectId or no candidate")
    if 0 <= latest["ssdistnr"][0] < _NEAR_ASTEROID and not 0 <= latest["distnr"][0] < _SAME_SOURCE:
        raise SkippedAlert("alerts of asteroids")
    rows = stack(latest, alert["prv_candidates"])
    rows = {name: values[np.isfinite(rows["magpsf"])] for name, values in rows.items()}  # not upper limits
    size = _maggies(rows["magpsf"])
    sign = np.select([np.isin(rows["isdiffpos"], signs) for signs in ([b"t", b"1"], [b"f", b"0"])], [1, -1], np.nan)
    detected = _total(rows, sign * size, size * rows["sigmapsf"] * POGSON, survey)
    detected["flagged"] = rows["rb"] < survey.min_reliability
    detected["unforced"] = True
    detected["seeing"] = rows["fwhm"] * 1.01  # arcsec a pixel
    count = np.where(forced["forcediffimfluxunc"] > 0, _maggies(forced["magzpsci"]), np.nan)
    count[forced["forcediffimflux"] == -99999] = np.nan
    history = _total(forced, forced["forcediffimflux"] * count, forced["forcediffimfluxunc"] * count, survey)
    history["flagged"] = ~np.isin(forced["procstatus"], [b"0", b""])
    header = header_at(latest["ra"][0], latest["dec"][0], latest["candid"][0])
    if not len(detected) + len(history):
        raise BadAlert("the alert has no magnitude")
    return one_alert(object_id, survey, header, join_records([history, detected]))
