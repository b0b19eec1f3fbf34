"""Recognises an alert's framing and survey, and turns it into detections."""

import functools
import io
import json
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO, Any

import fastavro
import numpy as np

from qsostream.surveys import rubin, ztf
from qsostream.surveys.alert_fields import BadAlert, SkippedAlert
from qsostream.surveys.alert_schemas import AlertSchemas
from qsostream.surveys.avro_walk import TEXT_BYTES, AvroError, Columns, Walker, Wanted
from qsostream.surveys.detections import MAX_MJD, Detections
from qsostream.surveys.profile import Survey, built_in_surveys

CONTAINER_MAGIC = b"Obj\x01"
MAX_ALERT_BYTES = 1 << 26
_HEADER = fastavro.parse_schema({"type": "map", "values": "bytes"})
_LONG = fastavro.parse_schema("long")
_SYNC_BYTES = 16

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


def _container_blocks(stream: IO[bytes]) -> Iterator[tuple[bytes, int, bytes]]:
    """Schema, record count and bytes of each block. fastavro's reader would parse the schema for every alert."""
    try:
        stream.seek(len(CONTAINER_MAGIC))
        header: Any = fastavro.schemaless_reader(stream, _HEADER)
        schema = header["avro.schema"]
        codec = header.get("avro.codec", b"null")
        sync = stream.read(_SYNC_BYTES)
        if codec not in (b"null", b"deflate"):
            stream.seek(0)
            yield from ((schema, b.num_records, b.bytes_.read()) for b in fastavro.block_reader(stream))  # type: ignore[attr-defined]
            return
        if len(sync) < _SYNC_BYTES:
            raise EOFError("the header is cut short")
        while stream.read(1):
            stream.seek(-1, io.SEEK_CUR)
            count: Any = fastavro.schemaless_reader(stream, _LONG)
            size: Any = fastavro.schemaless_reader(stream, _LONG)
            block = stream.read(min(max(size, 0), 16 * MAX_ALERT_BYTES))
            if stream.read(_SYNC_BYTES) != sync:
                raise EOFError("a block is cut short")
            yield (
                schema,
                count,
                zlib.decompressobj(-15).decompress(block, 16 * MAX_ALERT_BYTES) if codec == b"deflate" else block,
            )
    except (EOFError, ValueError, KeyError, IndexError, OverflowError, MemoryError, zlib.error) as error:
        raise BadAlert(f"the Avro container is truncated or damaged ({error})") from error


def _arrow_column(records: Any, name: str, kind: str) -> Any:
    import pyarrow as pa

    empty = {"f": np.nan, "i": 0, "s": ""}[kind]
    dtype: Any = {"f": float, "i": np.int64, "s": f"S{TEXT_BYTES}"}[kind]
    if not pa.types.is_struct(records.type) or records.type.get_field_index(name) < 0:
        return np.full(len(records), empty, dtype)
    values = records.field(name).cast({"f": pa.float64(), "i": pa.int64(), "s": pa.string()}[kind]).fill_null(empty)
    return np.array([text.encode() for text in values.to_pylist()], dtype) if kind == "s" else values.to_numpy()


def _arrow_alert(row: Any, wanted: Wanted) -> Columns:
    """The same columns as a Walker gives, from one row of Fink's Parquet."""
    import pyarrow as pa

    columns: Columns = {}
    for group, names in wanted.items():
        records = row.to_struct_array() if not group else row[group] if group in row.schema.names else pa.nulls(0)
        if pa.types.is_list(records.type) or pa.types.is_large_list(records.type):
            records = records.flatten()
        columns[group] = {name: _arrow_column(records.drop_null(), name, kind) for name, kind in names.items()}
    return columns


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
            for schema, count, block in _container_blocks(stream):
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
            if value[0] == 0 and len(value) > 5:
                return self._records(self._by_id(int.from_bytes(value[1:5])), value, 5, 1)
            raise BadAlert("not Rubin's wire framing, an Avro container, or a body with its schema in the key")
        except (AvroError, BadAlert) as error:
            return [BadAlert(str(error))]

    def arrow_rows(self, kind: AlertKind, batch: Any) -> Iterator[Outcome]:
        for row in range(len(batch)):
            yield self._convert(kind, _arrow_alert(batch.slice(row, 1), kind.wanted))
