"""The topics, their Avro schemas, and how a record is framed.

Inside the pipeline every record is in Avro's single-object encoding: C3 01, the schema's 64-bit
fingerprint, and the body. Transports convert at their own edge.
"""

import functools
import io
import json
import re
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fastavro
from fastavro.schema import fingerprint, to_parsing_canonical_form

from qsostream.errors import QsostreamError
from qsostream.surveys.avro_framing import wire_schema_id

DETECTIONS = "detections"
CLASSIFICATIONS = "classifications"
CANDIDATES = "candidates"
PHOTOZ = "photoz"
DEAD_LETTERS = "dead-letters"
ELASTICC = "elasticc"
EVENT_TOPICS = (CLASSIFICATIONS, CANDIDATES, PHOTOZ)
_SCHEMA_FILES = {
    DETECTIONS: "detection",
    CLASSIFICATIONS: "classification",
    CANDIDATES: "candidate",
    PHOTOZ: "photoz",
    DEAD_LETTERS: "dead_letter",
    ELASTICC: "elasticc",
}
TOPICS = tuple(_SCHEMA_FILES)  # stored outboxes number topics by this order, so only ever append
DEFAULT_PARTITIONS = 8
MARKER = b"\xc3\x01"
HEADER_BYTES = 10

Record = tuple[bytes | None, bytes | None]  # key and value
Outgoing = dict[str, list[Record]]  # by topic


@dataclass(frozen=True)
class Schema:
    plain: dict[str, Any]
    parsed: Any
    header: bytes

    def encode(self, record: dict[str, Any]) -> bytes:
        packet = io.BytesIO()
        packet.write(self.header)
        fastavro.schemaless_writer(packet, self.parsed, record)
        return packet.getvalue()

    def decode(self, value: bytes | None) -> dict[str, Any]:
        """Raises ValueError, with the reason, for anything but exactly one record of this schema."""
        check_header(value, self.header)
        packet = io.BytesIO(value or b"")
        packet.seek(HEADER_BYTES)
        try:
            record: Any = fastavro.schemaless_reader(packet, self.parsed)
        except (EOFError, IndexError, ValueError, OverflowError, MemoryError) as error:
            raise ValueError("the Avro record is truncated or does not follow its schema") from error
        if packet.read(1):
            raise ValueError("bytes are left over after the Avro record")
        return dict(record)


def check_header(value: bytes | None, header: bytes) -> None:
    if not value:
        raise ValueError("the message is null" if value is None else "the message is empty")
    if len(value) <= HEADER_BYTES:
        raise ValueError(f"the message is too short ({len(value)} bytes)")
    if (schema_id := wire_schema_id(value)) is not None:
        raise ValueError(f"unknown schema id {schema_id} in Confluent framing; is --registry set?")
    if not value.startswith(MARKER):
        raise ValueError("the message is not in Avro's single-object encoding")
    if not value.startswith(header):
        raise ValueError(f"unknown schema, with fingerprint {value[2:HEADER_BYTES].hex()}; a newer release wrote it?")


def header_of(plain: Any) -> bytes:
    return MARKER + bytes.fromhex(fingerprint(to_parsing_canonical_form(plain), "CRC-64-AVRO"))


@functools.cache
def schema_of(topic: str) -> Schema:
    package = Path(__file__).parents[1]
    folder = package / "_schemas" if (package / "_schemas").is_dir() else package.parents[1] / "schemas"
    plain = json.loads((folder / f"{_SCHEMA_FILES[topic]}.avsc").read_bytes())
    return Schema(plain, fastavro.parse_schema(plain), header_of(plain))


def partition_of(key: bytes | None, partitions: int) -> int:
    """As librdkafka's default partitioner has it."""
    return zlib.crc32(key or b"") % partitions


def prefix_of(namespace: str) -> str:
    """What a namespace puts before the names of topics and groups."""
    if not re.fullmatch(r"([A-Za-z0-9_][A-Za-z0-9._-]{0,99})?", namespace):
        raise QsostreamError(f"the namespace {namespace!r} may hold only letters, digits, '.', '_' and '-'")
    return namespace and namespace + "."
