"""Lasair's Rubin alerts, which are JSON. Only the full alert has a total flux."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from qsostream.formats.avro_walk import Columns
from qsostream.science.compiled import Array
from qsostream.surveys.alerts import rubin
from qsostream.surveys.alerts.fields import BadAlert

_ADVICE = "in Lasair, set the filter's stream to send the full alert"
_RENAMED = {"dec": "decl"}


def _columns(records: list[Any], kinds: Mapping[str, str]) -> dict[str, Array]:
    columns = {}
    for name, kind in kinds.items():
        values = [record.get(name, record.get(_RENAMED.get(name))) for record in records]
        if kind == "s":
            columns[name] = np.array([(value or "").encode() for value in values], "S24")
        elif kind == "f":
            columns[name] = np.array(values, float)
        elif any(isinstance(value, float) and abs(value) > 2**53 for value in values):
            raise BadAlert(f"{name} has lost digits as a float")
        else:
            columns[name] = np.array([int(value) if value and value == value else 0 for value in values], np.int64)
    return columns


def alert_columns(value: bytes) -> Columns:
    """The message in the columns of Rubin's own alert."""
    try:
        message = json.loads(value)
        alert = message.get("alert") or message
        sources = sorted(alert.get("diaSourcesList") or [], key=lambda source: source.get("midpointMjdTai") or 0)
        forced = alert.get("diaForcedSourcesList") or []
        if not any("scienceFlux" in source for source in [*sources, *forced]):
            raise BadAlert(f"the JSON message has no total flux (scienceFlux); {_ADVICE}")
        owner = message | (alert.get("diaObject") or {})
        groups = {
            "diaSource": sources[-1:],
            "prvDiaSources": sources[:-1],
            "prvDiaForcedSources": forced,
            "diaObject": [owner],
        }
        return {group: _columns(groups.get(group, []), kinds) for group, kinds in rubin.WANTED.items()}
    except BadAlert:
        raise
    except (ValueError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise BadAlert(f"the message is not a whole Lasair alert ({error})") from error
