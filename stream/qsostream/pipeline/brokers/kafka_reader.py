"""Reading Kafka: from given offsets, as a member of a consumer group, and as a subscriber."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Collection, Mapping
from typing import Any

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka import TopicPartition as KafkaPartition

from qsostream.errors import QsostreamError, Unavailable
from qsostream.pipeline.brokers.interface import Batch, Delivery, TopicPartition
from qsostream.pipeline.brokers.kafka_client import TIMEOUT, Cluster

log = logging.getLogger(__name__)
Unframe = Callable[[bytes | None], bytes | None]
_POLL_SECONDS, _SILENT_SECONDS = 0.05, 15.0
_REFUSED_JOINS = {
    "INVALID_SESSION_TIMEOUT": "set --kafka-option session.timeout.ms within the broker's limits",
    "INCONSISTENT_GROUP_PROTOCOL": "other consumers use this group with another assignor; use another --namespace",
    "FENCED_INSTANCE_ID": "each process needs its own group.instance.id",
    "_FATAL": "if group.instance.id is set, each process needs its own",
    "GROUP_MAX_SIZE_REACHED": "start fewer processes",
    "INVALID_GROUP_ID": "use another --namespace",
    "AUTHORIZATION": "see the ACLs in docs/operate.md",
}


class KafkaFetcher:
    """Reads partitions from given offsets, with no part in any group."""

    def __init__(self, cluster: Cluster, group: str, unframe: Unframe | None = None) -> None:
        self._cluster, self._group, self._unframe = cluster, group, unframe
        self._positions: dict[TopicPartition, int] = {}
        self._silences: dict[TopicPartition, float] = {}  # seconds waited for each that has not reported its end
        self._patience = _SILENT_SECONDS
        self._outage = threading.Event()
        self.consumer = self._connect()

    def _connect(self) -> Any:
        settings = {"enable.partition.eof": True, "auto.offset.reset": "error"}
        return self._cluster.consumer(self._group, settings, self._outage)

    def renew(self) -> None:
        """Stop every partition, and forget the leader epochs.

        A topic that is restored or made again can have lower ones, on which a consumer waits for ever, in silence.
        """
        self.consumer.close()
        self.consumer, self._positions, self._silences = self._connect(), {}, {}

    def start(self, positions: Mapping[TopicPartition, int]) -> None:
        self.stop(positions)
        if positions:
            self.consumer.incremental_assign([KafkaPartition(*source, offset) for source, offset in positions.items()])
        self._positions |= positions
        self._silences |= dict.fromkeys(positions, 0.0)

    def stop(self, sources: Collection[TopicPartition]) -> None:
        if started := [source for source in sources if self._positions.pop(source, None) is not None]:
            self.consumer.incremental_unassign([KafkaPartition(*source) for source in started])

    def _refuse_silence(self) -> None:
        """A sound partition always gives a message or its end. A stuck consumer gives neither, and no error."""
        self._silences = {
            source: seconds + _POLL_SECONDS for source, seconds in self._silences.items() if source in self._positions
        }
        if silent := [source for source, seconds in self._silences.items() if seconds > self._patience]:
            self._patience *= 2  # in case it is only a slow link
            self.renew()
            raise Unavailable(
                f"{self._cluster.name} sends nothing of {silent[0].topic}, partition {silent[0].partition}"
            )

    def poll(self, limit: int) -> list[Batch]:
        with self._cluster.errors_named():
            batches: dict[Any, Batch] = {}
            at_end: dict[Any, bool] = {}
            messages = self.consumer.consume(limit, _POLL_SECONDS)
            if self._outage.is_set():
                self.renew()
            self._cluster.refuse_outage(self._outage)
            for message in messages:
                source = (message.topic(), message.partition())
                error = message.error()
                offset = message.offset()
                if error and error.code() != KafkaError._PARTITION_EOF:
                    raise KafkaException(error)  # the caller starts again from what it has stored
                if source not in self._positions:  # fetched before it was stopped
                    continue
                if (batch := batches.get(source)) is None:
                    batch = batches[source] = Batch(TopicPartition(*source), self._positions[TopicPartition(*source)])
                at_end[source] = bool(error)
                if error:
                    batch.next_offset = max(batch.next_offset, offset)
                elif offset >= batch.next_offset:
                    batch.offsets.append(offset)
                    batch.keys.append(message.key())
                    batch.values.append(self._unframe(message.value()) if self._unframe else message.value())
                    batch.next_offset = offset + 1
        for source, has_ended in at_end.items():
            self._silences[TopicPartition(*source)] = 0.0
            if has_ended:
                del self._silences[TopicPartition(*source)]
        if len(messages) < limit:
            self._refuse_silence()
        fresh = [batch for batch in batches.values() if batch.next_offset > self._positions[batch.source]]
        self._positions |= {batch.source: batch.next_offset for batch in fresh}
        return fresh


class KafkaReader:
    """One consumer keeps the membership alive in a thread, so a wait for Redis costs no rebalance. Another reads."""

    def __init__(self, cluster: Cluster, group: str, topic: str, unframe: Unframe | None = None) -> None:
        self._assigned: frozenset[TopicPartition] | None = None
        self._refusal = ""
        self._name = f"{cluster.name} refused to let us join group {group}"
        self._fetcher = KafkaFetcher(cluster, group, unframe)
        sharing = {"partition.assignment.strategy": "roundrobin", "group.protocol": "classic"}
        self._member = cluster.consumer(group, sharing | cluster.static_membership)
        self._member.subscribe([topic], on_assign=self._on_assign, on_lost=self._on_lost)
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep_membership, daemon=True)
        self._thread.start()

    @property
    def assigned(self) -> frozenset[TopicPartition] | None:
        if self._refusal:
            raise QsostreamError(f"{self._name}: {self._refusal}")
        return self._assigned

    def _on_assign(self, member: Any, partitions: list[KafkaPartition]) -> None:
        member.assign([])
        self._assigned = frozenset(TopicPartition(given.topic, given.partition) for given in partitions)

    def _on_lost(self, member: Any, partitions: list[KafkaPartition]) -> None:
        self._assigned = None

    def _keep_membership(self) -> None:
        while not self._closing.is_set():
            try:
                error = message.error() if (message := self._member.poll(0.1)) is not None else None
            except KafkaException as exception:
                error = exception.args[0]
                self._closing.wait(0.1)
            for word, advice in _REFUSED_JOINS.items():
                if error and word in error.name():
                    self._refusal = f"{error.str()}; {advice}"
        with contextlib.suppress(KafkaException):
            self._member.close()

    def start(self, source: TopicPartition, offset: int) -> None:
        self._fetcher.start({source: offset})

    def stop(self, source: TopicPartition) -> None:
        self._fetcher.stop([source])

    def poll(self, limit: int) -> list[Batch]:
        return self._fetcher.poll(limit)

    def close(self) -> None:
        self._closing.set()
        self._fetcher.consumer.close()
        self._thread.join(TIMEOUT)


class KafkaFollower:
    def __init__(
        self,
        cluster: Cluster,
        topic: str,
        group: str,
        is_named: bool,
        from_start: bool,
        unframe: Unframe,
        on_absence: Callable[[], Any],
    ) -> None:
        """`on_absence` raises if the lack of the topic is an error."""
        self._cluster, self._topic, self._group, self._is_named = cluster, topic, group, is_named
        self._unframe, self._on_absence = unframe, on_absence
        self._positions: dict[int, int] = {}
        self._outage = threading.Event()
        self._consumer = self._connect()
        self._start(from_start)

    def _connect(self) -> Any:
        settings = {"enable.partition.eof": True, "auto.offset.reset": "earliest"}
        return self._cluster.consumer(self._group, settings, self._outage)

    def _assign(self) -> None:
        self._consumer.assign([KafkaPartition(self._topic, *position) for position in self._positions.items()])

    def _sources(self) -> list[TopicPartition]:
        layout = self._cluster.describe([self._topic]).get(self._topic)
        return [TopicPartition(self._topic, partition) for partition in range(layout.partitions if layout else 0)]

    def _start(self, from_start: bool) -> None:
        sources = self._sources()
        saved = self._cluster.read_committed(self._consumer, sources) if self._is_named else [None] * len(sources)
        from_start = from_start or any(saved)
        for source, held, found in zip(sources, self._cluster.bounds(sources), saved, strict=True):
            offset = found.offset if found else held.start if from_start else held.stop
            if not held.start <= offset <= held.stop:
                log.warning(
                    "%s no longer has offset %d of partition %d; going on from its oldest event",
                    self._topic,
                    offset,
                    source.partition,
                )
                offset = held.start
            self._positions[source.partition] = offset
        self._assign()
        self.commit(self._positions)

    def poll(self) -> list[Delivery]:
        if not self._positions:  # a subscriber may start before the topic exists
            time.sleep(0.3)
            self._start(from_start=True)
        deliveries = []
        for message in self._consumer.consume(2000, 0.05):
            if not (error := message.error()):
                deliveries.append(Delivery(message.partition(), message.offset(), self._unframe(message.value())))
                self._positions[message.partition()] = message.offset() + 1
            elif error.code() == KafkaError._PARTITION_EOF:
                self._positions[message.partition()] = message.offset()
            elif "AUTHORIZATION" in error.name():
                raise QsostreamError(f"{self._cluster.name}: {error.str()} ({self._topic})")
        if self._outage.is_set():
            self._outage.clear()
            log.warning("lost the connection to %s; trying again", self._cluster.name)
            self._consumer.close()  # see KafkaFetcher.renew
            self._consumer = self._connect()
            self._assign()
        return deliveries

    def is_caught_up(self) -> bool:
        if not (sources := self._sources()):
            self._on_absence()
        bounds = self._cluster.bounds(sources, committed=True)
        return all(self._positions.get(partition, -1) >= held.stop for partition, held in enumerate(bounds))

    def commit(self, positions: dict[int, int]) -> None:
        if self._is_named and positions:
            with self._cluster.errors_named():
                offsets = [KafkaPartition(self._topic, *position) for position in positions.items()]
                self._consumer.commit(offsets=offsets, asynchronous=False)

    def close(self) -> None:
        self._consumer.close()
