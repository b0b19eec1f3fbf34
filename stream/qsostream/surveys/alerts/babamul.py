"""Babamul's Rubin and ZTF alerts.

Their history has only differences, and only the candidate has a reference. So an alert gives the history of its
own band, and the other bands come with alerts of their own.
"""

import numpy as np

from qsostream.formats.avro_walk import Columns, Wanted
from qsostream.formats.cells import JD_TO_MJD
from qsostream.science.compiled import Array, Measurements
from qsostream.science.curves import join_records
from qsostream.surveys.alerts import rubin, ztf
from qsostream.surveys.alerts.fields import AlertLayout, BadAlert, SkippedAlert, band_numbers, header_at, one_alert
from qsostream.surveys.detections import MEASUREMENT, REJECTED, Detections, blank, set_fluxes
from qsostream.surveys.profile import Survey

_HISTORY = {"jd": "f", "band": "s", "psfFlux": "f", "psfFluxErr": "f"}
_SHARED: Wanted = {"": {"objectId": "s", "candid": "i"}, "prv_candidates": _HISTORY, "fp_hists": _HISTORY}
_ZTF_CANDIDATE = ztf.CANDIDATE | _HISTORY | {"isdiffpos": "f"}
_RUBIN_CANDIDATE = rubin.SOURCE | _HISTORY | {"templateFlux": "f"}


def _totals(rows: dict[str, Array], reference: Array, scale: float, survey: Survey) -> Measurements:
    data = blank(MEASUREMENT, len(rows["jd"]))
    data["mjd"] = rows["jd"] - (JD_TO_MJD - (ztf.HALF_EXPOSURE if survey.name == "ztf" else 0))
    data["band"] = band_numbers(rows["band"], survey)
    set_fluxes(data, reference + scale * rows["psfFlux"], scale * rows["psfFluxErr"])
    return data


def _with_history(alert: Columns, latest: Measurements, reference: Array, scale: float, survey: Survey) -> Detections:
    candidate, parts = alert["candidate"], [latest]
    for group in ("prv_candidates", "fp_hists"):
        data = _totals(alert[group], reference, scale, survey)
        data["unforced"] = group == "prv_candidates"
        parts.append(data[alert[group]["band"] == candidate["band"][0]])
    header = header_at(candidate["ra"][0], candidate["dec"][0], alert[""]["candid"][0])
    return one_alert(alert[""]["objectId"][0].decode(errors="replace"), survey, header, join_records(parts))


def _candidate_of(alert: Columns) -> dict[str, Array]:
    if not (len(alert["candidate"]["jd"]) and alert[""]["objectId"][0]):
        raise BadAlert("the alert has no objectId or no candidate")
    return alert["candidate"]


def _ztf_detections(alert: Columns, survey: Survey) -> Detections:
    candidate = _candidate_of(alert)
    if ztf.is_asteroid(candidate):
        raise SkippedAlert("alerts of asteroids")
    latest = ztf.detected(candidate | {"isdiffpos": np.where(candidate["isdiffpos"] > 0, b"t", b"f")}, survey)
    # Its client has taken psfFlux for nJy and for a millionth of that. The candidate's magpsf tells which.
    ratio = ztf.nanojanskys(candidate["magpsf"])[0] / abs(candidate["psfFlux"][0])
    return _with_history(alert, latest, ztf.reference_flux(candidate), 1e-6 if ratio < 1e-3 else 1.0, survey)


def _rubin_detections(alert: Columns, survey: Survey) -> Detections:
    candidate = _candidate_of(alert)
    if candidate["diaObjectId"][0] == 0:
        raise SkippedAlert("alerts of asteroids")
    implied = candidate["scienceFlux"] - candidate["psfFlux"]
    reference = np.where(np.isfinite(candidate["templateFlux"]), candidate["templateFlux"], implied)
    if np.isnan(reference[0]):
        raise SkippedAlert("alerts without a total flux (scienceFlux or templateFlux)")
    latest = _totals(candidate, reference, 1, survey)
    latest["flagged"], latest["unforced"] = rubin.is_flagged(candidate, survey), True
    latest["verdict"] = REJECTED * latest["flagged"]
    return _with_history(alert, latest, reference, 1, survey)


RUBIN_LAYOUT = AlertLayout(
    "rubin",
    lambda fields: "candidate.diaSourceId" in fields,
    {**_SHARED, "candidate": _RUBIN_CANDIDATE},
    _rubin_detections,
)
ZTF_LAYOUT = AlertLayout(
    "ztf", lambda fields: "candidate.psfFlux" in fields, {**_SHARED, "candidate": _ZTF_CANDIDATE}, _ztf_detections
)
