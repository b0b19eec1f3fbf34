"""What the pipeline needs of a transport. Kafka and a folder of Avro files both provide it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from qsostream.errors import QsostreamError
from qsostream.pipeline.topics import Outgoing

WORKERS = "workers"
REPARTITION = "to change the count, replay into a new --namespace"


class Fenced(Exception):
    """Another process has taken over this partition."""


class TopicPartition(NamedTuple):
    topic: str
    partition: int


@dataclass
class Batch:
    """Consecutive messages of one partition. It can be empty, where only transaction markers were passed."""

    source: TopicPartition
    next_offset: int
    offsets: list[int] = field(default_factory=list)
    keys: list[bytes | None] = field(default_factory=list)
    values: list[bytes | None] = field(default_factory=list)

    def split(self, offset: int) -> tuple["Batch", "Batch"]:
        cut = sum(held_offset < offset for held_offset in self.offsets)
        before = Batch(self.source, offset, self.offsets[:cut], self.keys[:cut], self.values[:cut])
        return before, Batch(self.source, self.next_offset, self.offsets[cut:], self.keys[cut:], self.values[cut:])


class TopicLayout(NamedTuple):
    identity: str  # changes if the detections topic is made anew
    partitions: int

    def expecting(self, partitions: int | None) -> "TopicLayout":
        if partitions not in (None, self.partitions):
            mismatch = f"{self.partitions} partitions, not {partitions}"
            raise QsostreamError(f"the detections topic has {mismatch}; {REPARTITION}")
        return self


class Reader(Protocol):
    """A member of a consumer group. It reads a partition only between `start` and `stop`."""

    @property
    def assigned(self) -> frozenset[TopicPartition] | None:
        """None until the group has been joined."""

    def start(self, source: TopicPartition, offset: int) -> None: ...
    def stop(self, source: TopicPartition) -> None: ...
    def poll(self, limit: int) -> list[Batch]: ...
    def close(self) -> None: ...


class Publisher(Protocol):
    """The one process that may publish for a partition of some input. Making a new one fences the last."""

    committed: int | None

    def commit(self, outgoing: Outgoing, offset: int) -> None:
        """Publish the records and record the offset: both or neither."""

    def close(self) -> None: ...


class Broker(Protocol):
    def create_topics(self, partitions: int | None) -> TopicLayout:
        """Make whatever is missing. `partitions` must match a topic that exists."""

    def layout(self) -> TopicLayout: ...

    def bounds(self, topic: str) -> list[range]:
        """The offsets that each partition holds."""

    def committed(self, group: str) -> list[int | None]: ...
    def has_members(self, group: str) -> bool: ...
    def reader(self, group: str) -> Reader: ...
    def publisher(self, group: str, partition: int) -> Publisher: ...
    def send(self, outgoing: Outgoing) -> None: ...

    def follow(self, topic: str, from_start: bool) -> Iterator[list[bytes | None]]:
        """Committed values as they come, and an empty list at short intervals when there are none."""


def covers(offsets: list[int], bounds: list[range]) -> bool:
    """Whether these offsets have passed all that their partitions hold."""
    return all(offset >= held.stop or not held for offset, held in zip(offsets, bounds, strict=True))


def lags(broker: Broker, bounds: list[range]) -> list[int]:
    """How many offsets of each partition the workers have yet to commit."""
    committed = broker.committed(WORKERS)
    return [max(held.stop - max(done or 0, held.start), 0) for held, done in zip(bounds, committed, strict=True)]
