"""Writes detections as Rubin-format alerts, so that a broker can rehearse on known objects."""

import hashlib
import io
from typing import Any

import fastavro
import numpy as np

from qsostream.formats.avro_framing import wire_header
from qsostream.science.compiled import Array
from qsostream.science.photometry import POGSON
from qsostream.science.points import BANDS
from qsostream.surveys.alerts.schemas import AlertSchemas
from qsostream.surveys.detections import NANOJANSKY_ZERO_POINT, Detections, has_magnitude

HISTORY_DAYS = 365  # as much as a real alert carries
_ZEROS = {"int": 0, "long": 0, "float": 0.0, "double": 0.0, "string": "", "boolean": False}


def _number(text: str) -> int:
    """An id that is already a 63-bit number stays itself."""
    if text.isascii() and text.isdigit() and not text.startswith("0") and int(text) < 1 << 63:
        return int(text)
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest()) >> 1


def _blank(record: dict[str, Any]) -> dict[str, Any]:
    """Null in every field that allows it, and zero in the rest."""
    kinds = {item["name"]: item["type"] for item in record.get("fields", ())}
    return {name: _ZEROS.get(kind) if isinstance(kind, str) else None for name, kind in kinds.items()}


class RubinAlertWriter:
    """One alert a visit. Its last band is the diaSource; the rest, and the past year, are forced sources."""

    def __init__(self, schemas: AlertSchemas) -> None:
        self._id = schemas.newest()
        named: dict[str, Any] = {}
        self._schema = fastavro.parse_schema(schemas.schema(self._id), named)
        self._blanks = {name.rpartition(".")[2]: _blank(record) for name, record in named.items()}
        self._history: dict[str, Array] = {}

    def _forced(self, shared: dict[str, Any], measurement: Any) -> dict[str, Any]:
        mjd, band = float(measurement["mjd"]), BANDS[measurement["band"]]
        flux = 10 ** (0.4 * (NANOJANSKY_ZERO_POINT - float(measurement["mag"])))
        error = flux * float(measurement["mag_err"]) * POGSON
        number = _number(f"{shared['diaObjectId']} {band} {mjd}")
        visit = {"visit": round(mjd * 86400), "midpointMjdTai": mjd, "timeProcessedMjdTai": mjd, "band": band}
        fluxes = {"scienceFlux": flux, "scienceFluxErr": error, "psfFlux": flux, "psfFluxErr": error}  # no template
        return shared | visit | fluxes | {"diaForcedSourceId": number, "diaSourceId": number}

    def alerts(self, detections: Detections) -> list[bytes]:
        """An alert in wire framing for each message that has a usable measurement."""
        headers, visits = detections.headers, detections.measurements
        alerts = (self._alert(name, headers[k], visits.run(k)) for k, name in enumerate(detections.object_ids))
        return [alert for alert in alerts if alert]

    def _alert(self, name: str, header: Any, visit: Array) -> bytes | None:
        visit = np.sort(visit[has_magnitude(visit) & (visit["flagged"] == 0)], order="mjd")
        if not len(visit):
            return None
        seen = np.concatenate([self._history.get(name, visit[:0]), visit])
        seen = self._history[name] = seen[seen["mjd"] > visit["mjd"][-1] - HISTORY_DAYS]
        shared = {"diaObjectId": _number(name), "ra": float(header["ra"]), "dec": float(header["dec"])}
        sources = [self._forced(shared, measurement) for measurement in seen]
        alert = self._blanks["alert"] | {
            "diaSourceId": sources[-1]["diaSourceId"],
            "observation_reason": "rehearsal: simulated" if header["simulated"] else "rehearsal: archive replay",
            "target_name": name,
            "diaSource": self._blanks["diaSource"] | sources[-1],
            "prvDiaForcedSources": [self._blanks["diaForcedSource"] | source for source in sources[:-1]],
            "diaObject": self._blanks["diaObject"] | shared,
        }
        packet = io.BytesIO()
        packet.write(wire_header(self._id))
        fastavro.schemaless_writer(packet, self._schema, alert)
        return packet.getvalue()
