"""What must outlive a consumer group's offsets, which Kafka drops after a week of idleness.

Each commit writes its offset and note to a compacted topic, in the same transaction. The models go there too, in
pieces. Where that topic cannot be had, a header on the commit's last events serves for as long as they are kept.
"""

import json
import re
from typing import Any

from qsostream.errors import refuse_newer
from qsostream.pipeline.brokers.interface import TopicPartition
from qsostream.pipeline.brokers.kafka_client import Checkpoint, Cluster

HEADER = "qsostream.checkpoint"
_FORMAT = 1
_PIECE_BYTES = 400_000
_TAIL, _EVENT_TAIL = 500, 50_000  # offsets


def pack(key: str, checkpoint: Checkpoint) -> bytes:
    return json.dumps({"format": _FORMAT, "key": key, **checkpoint._asdict()}).encode()


def _unpack(key: str, value: bytes | None) -> Checkpoint | None:
    try:
        found = json.loads(value or b"")
        refuse_newer("a checkpoint in Kafka", found["format"], _FORMAT)
        return Checkpoint(int(found["offset"]), str(found["note"])) if found["key"] == key else None
    except (ValueError, TypeError, KeyError):  # someone else's message
        return None


class CheckpointTopic:
    """Commits use the partition of their own number, and models the last one."""

    def __init__(self, cluster: Cluster, name: str, partitions: int) -> None:
        self._cluster, self._name, self._partitions = cluster, name, partitions

    def write(self, producer: Any, key: str, partition: int, checkpoint: Checkpoint) -> None:
        producer.produce(self._name, pack(key, checkpoint), key, partition=partition % self._partitions)

    def read(self, consumer: Any, key: str, partition: int) -> Checkpoint | None:
        source = TopicPartition(self._name, partition % self._partitions)
        (held,) = self._cluster.bounds([source])
        for span in (held[-_TAIL:], held[:-_TAIL]):
            values = [one.value() for one in self._cluster.scan(source, span, consumer) if one.key() == key.encode()]
            if found := next(filter(None, (_unpack(key, value) for value in reversed(values))), None):
                return found
        return None

    def keep(self, producer: Any, name: str, content: bytes) -> None:
        starts = range(0, len(content), _PIECE_BYTES)
        for number, start in enumerate(starts):
            key, piece = f"{name} {number} {len(starts)}", content[start : start + _PIECE_BYTES]
            producer.produce(self._name, piece, key, partition=self._partitions - 1)

    def kept(self, consumer: Any, name: str) -> bytes | None:
        source, pieces, count = TopicPartition(self._name, self._partitions - 1), {}, -1
        for message in self._cluster.scan(source, self._cluster.bounds([source])[0], consumer):
            if found := re.fullmatch(re.escape(name).encode() + rb" (\d+) (\d+)", message.key() or b""):
                pieces[int(found[1])], count = message.value(), int(found[2])
        return b"".join(piece for _, piece in sorted(pieces.items())) if len(pieces) == count else None


def from_headers(cluster: Cluster, consumer: Any, key: str, sources: list[TopicPartition]) -> Checkpoint | None:
    """The latest checkpoint among the newest events."""
    found = [
        _unpack(key, value)
        for source, held in zip(sources, cluster.bounds(sources), strict=True)
        for message in cluster.scan(source, held[-_EVENT_TAIL:], consumer)
        for name, value in message.headers() or ()
        if name == HEADER
    ]
    return max(filter(None, found), default=None)
