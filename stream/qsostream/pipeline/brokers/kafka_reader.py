"""Reading Kafka as a member of a consumer group."""

import threading
from collections.abc import Callable
from typing import Any

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka import TopicPartition as KafkaPartition

from qsostream.pipeline.brokers.interface import Batch, TopicPartition
from qsostream.pipeline.brokers.kafka_client import TIMEOUT, Cluster


class KafkaReader:
    """One consumer keeps the membership alive in a thread, so a wait for Redis costs no rebalance. Another reads."""

    def __init__(
        self,
        cluster: Cluster,
        group: str,
        topics: set[str],
        unframe: Callable[[bytes | None], bytes | None] | None = None,
    ) -> None:
        self.topics = topics  # assign a new set to change the subscription
        self._cluster, self._unframe = cluster, unframe
        self._positions: dict[TopicPartition, int] = {}
        self._marks: dict[TopicPartition, int] = {}
        self.assigned: frozenset[TopicPartition] | None = None
        self._failure: KafkaError | None = None
        self._fetcher = cluster.consumer(group, {"enable.partition.eof": True, "auto.offset.reset": "error"})
        sharing = {"partition.assignment.strategy": "roundrobin", "group.protocol": "classic"}
        self._member = cluster.consumer(group, sharing)
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep_membership, daemon=True)
        self._thread.start()

    def _on_assign(self, member: Any, partitions: list[KafkaPartition]) -> None:
        member.assign([])
        self.assigned = frozenset(TopicPartition(given.topic, given.partition) for given in partitions)

    def _on_lost(self, member: Any, partitions: list[KafkaPartition]) -> None:
        self.assigned = None

    def _commit_marks(self) -> None:
        # Here, because a consumer serves one thread at a time.
        marks = [KafkaPartition(*source, self._marks.pop(source)) for source in list(self._marks)]
        if marks:
            try:
                self._member.commit(offsets=marks, asynchronous=False)
            except KafkaException:  # during a rebalance; try again, unless there is a newer mark by then
                for mark in marks:
                    self._marks.setdefault(TopicPartition(mark.topic, mark.partition), mark.offset)

    def _keep_membership(self) -> None:
        subscribed: set[str] = set()
        while not self._closing.is_set():
            if (topics := self.topics) and topics != subscribed:
                self._member.subscribe(sorted(topics), on_assign=self._on_assign, on_lost=self._on_lost)
                subscribed = topics
            message = self._member.poll(0.1)
            if message is not None and message.error() and "AUTHORIZATION" in message.error().name():
                self._failure = message.error()
            self._commit_marks()
        self._member.close()

    def start(self, source: TopicPartition, offset: int) -> None:
        self.stop(source)
        self._fetcher.incremental_assign([KafkaPartition(*source, offset)])
        self._positions[source] = offset

    def stop(self, source: TopicPartition) -> None:
        if self._positions.pop(source, None) is not None:
            self._fetcher.incremental_unassign([KafkaPartition(*source)])

    def poll(self, limit: int) -> list[Batch]:
        with self._cluster.errors_named():
            if self._failure:
                raise KafkaException(self._failure)
            batches: dict[Any, Batch] = {}
            for message in self._fetcher.consume(limit, 0.05):
                source = (message.topic(), message.partition())
                error = message.error()
                offset = message.offset()
                if error and error.code() != KafkaError._PARTITION_EOF:
                    raise KafkaException(error)  # the caller starts again from what it has stored
                if source not in self._positions:  # fetched before it was stopped
                    continue
                if (batch := batches.get(source)) is None:
                    batch = batches[source] = Batch(TopicPartition(*source), self._positions[TopicPartition(*source)])
                if error:
                    batch.next_offset = max(batch.next_offset, offset)
                elif offset >= batch.next_offset:
                    batch.offsets.append(offset)
                    batch.keys.append(message.key())
                    batch.values.append(self._unframe(message.value()) if self._unframe else message.value())
                    batch.next_offset = offset + 1
        fresh = [batch for batch in batches.values() if batch.next_offset > self._positions[batch.source]]
        self._positions |= {batch.source: batch.next_offset for batch in fresh}
        return fresh

    def mark(self, source: TopicPartition, offset: int) -> None:
        """Commit an offset without waiting, for the cluster's own lag monitors."""
        self._marks[source] = offset

    def close(self) -> None:
        self._closing.set()
        self._fetcher.close()
        self._thread.join(TIMEOUT)
