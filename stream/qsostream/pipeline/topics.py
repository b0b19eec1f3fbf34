"""The topics, their Avro schemas, and how a record is framed.

Inside the pipeline every record is in Avro's single-object encoding. Transports convert at their own edge.
"""

import functools
import json
import re
import zlib
from pathlib import Path

from qsostream.errors import QsostreamError
from qsostream.formats.avro_schema import Schema

DETECTIONS = "detections"
CLASSIFICATIONS = "classifications"
CANDIDATES = "candidates"
PHOTOZ = "photoz"
DEAD_LETTERS = "dead-letters"
ELASTICC = "elasticc"
CHANGES = "changes"
CHECKPOINTS = "checkpoints"  # on Kafka only, and not for subscribers
EVENT_TOPICS = (CLASSIFICATIONS, CANDIDATES, PHOTOZ, CHANGES)
_SCHEMA_FILES = {
    DETECTIONS: "detection",
    CLASSIFICATIONS: "classification",
    CANDIDATES: "candidate",
    PHOTOZ: "photoz",
    DEAD_LETTERS: "dead_letter",
    ELASTICC: "elasticc",
    CHANGES: "change",
}
TOPICS = tuple(_SCHEMA_FILES)  # stored outboxes number topics by this order, so only ever append
DEFAULT_PARTITIONS = 8

Message = tuple[bytes | None, bytes | None]  # key and value
Outgoing = dict[str, list[Message]]  # by topic


@functools.cache
def schema_of(topic: str) -> Schema:
    package = Path(__file__).parents[1]
    folder = package / "_schemas" if (package / "_schemas").is_dir() else package.parents[1] / "schemas"
    name = _SCHEMA_FILES[topic]
    earlier = [json.loads(path.read_bytes()) for path in sorted(folder.glob(f"earlier/{name}.*.avsc"))]
    return Schema(json.loads((folder / f"{name}.avsc").read_bytes()), earlier)


def partition_of(key: bytes | None, partitions: int) -> int:
    """As librdkafka's default partitioner has it."""
    return zlib.crc32(key or b"") % partitions


def prefix_of(namespace: str) -> str:
    """What a namespace puts before the names of topics and groups."""
    if not re.fullmatch(r"([A-Za-z0-9_][A-Za-z0-9._-]{0,99})?", namespace):
        raise QsostreamError(f"the namespace {namespace!r} may hold only letters, digits, '.', '_' and '-'")
    return namespace and namespace + "."
