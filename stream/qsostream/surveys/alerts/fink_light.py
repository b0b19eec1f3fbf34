"""Fink's light packets, in which the fields of the detection stand at the top level."""

import numpy as np

from qsostream.formats.avro_walk import Columns
from qsostream.surveys.alerts import rubin, ztf
from qsostream.surveys.alerts.fields import AlertLayout, BadAlert
from qsostream.surveys.detections import Detections
from qsostream.surveys.profile import Survey


def _rubin_detections(alert: Columns, survey: Survey) -> Detections:
    return rubin.to_detections({**alert, "diaSource": alert[""]}, survey)


def _ztf_detections(alert: Columns, survey: Survey) -> Detections:
    if np.isnan(alert[""]["magnr"][0]):
        raise BadAlert(
            "the packet has a difference, magpsf, and no magnr to make a total; ask Fink for the full packet"
        )
    return ztf.to_detections({**alert, "candidate": alert[""]}, survey)


RUBIN_LAYOUT = AlertLayout(
    "rubin", lambda fields: "scienceFlux" in fields, {**rubin.WANTED, "": rubin.SOURCE}, _rubin_detections
)
ZTF_LAYOUT = AlertLayout(
    "ztf", lambda fields: "magpsf" in fields, {**ztf.WANTED, "": {**ztf.WANTED[""], **ztf.CANDIDATE}}, _ztf_detections
)
