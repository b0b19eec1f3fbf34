"""Recognises an alert's framing and survey, and turns it into detections."""

import functools
import io
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from qsostream.surveys import rubin, ztf
from qsostream.surveys.alert_fields import BadAlert, SkippedAlert
from qsostream.surveys.alert_schemas import AlertSchemas
from qsostream.surveys.avro_framing import (
    CONTAINER_MAGIC,
    WIRE_HEADER_BYTES,
    AvroError,
    container_blocks,
    wire_schema_id,
)
from qsostream.surveys.avro_walk import Columns, Walker, Wanted
from qsostream.surveys.detections import MAX_MJD, Detections
from qsostream.surveys.profile import Survey, built_in_surveys

MAX_ALERT_BYTES = 1 << 26

Outcome = Detections | BadAlert | SkippedAlert


@dataclass(frozen=True)
class AlertKind:
    survey: str
    wanted: Wanted
    to_detections: Callable[[Columns, Survey], Detections]


_KINDS = {
    "diaSource": AlertKind("rubin", rubin.WANTED, rubin.to_detections),
    "candidate": AlertKind("ztf", ztf.WANTED, ztf.to_detections),
}


def kind_of(fields: list[str]) -> AlertKind | None:
    return next((kind for marker, kind in _KINDS.items() if marker in fields), None)


def _compile(schema: Any) -> tuple[AlertKind, Walker]:
    branches = schema if isinstance(schema, list) else [schema]  # Spark writes the record in a union
    record = next((branch for branch in branches if isinstance(branch, dict)), {})
    try:
        kind = kind_of([item["name"] for item in record["fields"]])
    except (KeyError, TypeError):
        kind = None
    if kind is None:
        raise BadAlert("the schema is not that of a Rubin or ZTF alert")
    return kind, Walker(schema, kind.wanted)


@functools.lru_cache(64)
def _compile_text(text: bytes) -> tuple[AlertKind, Walker]:
    try:
        return _compile(json.loads(text))
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise BadAlert("the alert's schema is not JSON") from error


class AlertReader:
    """Each method yields one outcome an alert: its detections, or why there are none."""

    def __init__(self, schemas: AlertSchemas, survey: Survey | None = None) -> None:
        self._survey = survey
        self._by_id = functools.lru_cache(64)(lambda number: _compile(schemas.schema(number)))

    def _convert(self, kind: AlertKind, columns: Columns) -> Outcome:
        try:
            with np.errstate(all="ignore"):  # NaN and impossible fluxes are judged downstream, and counted
                detections = kind.to_detections(columns, self._survey or built_in_surveys()[kind.survey])
        except (BadAlert, SkippedAlert) as refusal:
            return refusal
        if not (np.abs(detections.measurements.points["mjd"]) < MAX_MJD).all():
            return BadAlert("the alert has an impossible time")
        return detections

    def _records(self, compiled: tuple[AlertKind, Walker], data: bytes, start: int, count: int) -> list[Outcome]:
        kind, walker = compiled
        outcomes = []
        for _ in range(min(count, len(data))):
            columns, start = walker.read(data, start)
            outcomes.append(self._convert(kind, columns))
        if start != len(data):
            raise BadAlert(f"{len(data) - start} bytes are left over, so this is not the writer's schema")
        return outcomes

    def container(self, stream: IO[bytes]) -> Iterator[Outcome]:
        try:
            for schema, count, block in container_blocks(stream):
                yield from self._records(_compile_text(schema), block, 0, count)
        except (AvroError, BadAlert) as error:
            yield BadAlert(str(error))

    def message(self, value: bytes | None, key: bytes | None = None) -> list[Outcome]:
        """A Kafka message in ZTF's, Fink's or Rubin's framing."""
        try:
            if not value:
                raise BadAlert("the message is empty")
            if len(value) > MAX_ALERT_BYTES:
                raise BadAlert(f"the alert is over {MAX_ALERT_BYTES} bytes")
            if value.startswith(CONTAINER_MAGIC):
                return list(self.container(io.BytesIO(value))) or [BadAlert("the Avro container is empty")]
            if key and key.lstrip()[:1] in (b"{", b"[") and b'"fields"' in key:
                return self._records(_compile_text(key), value, 0, 1)
            if (schema_id := wire_schema_id(value)) is not None:
                return self._records(self._by_id(schema_id), value, WIRE_HEADER_BYTES, 1)
            raise BadAlert("not Rubin's wire framing, an Avro container, or a body with its schema in the key")
        except (AvroError, BadAlert) as error:
            return [BadAlert(str(error))]

    def arrow_rows(self, kind: AlertKind, batch: Any) -> Iterator[Outcome]:
        from qsostream.surveys.arrow_alerts import arrow_columns  # ingest never needs Arrow

        for row in range(len(batch)):
            yield self._convert(kind, arrow_columns(batch.slice(row, 1), kind.wanted))
