"""Turns an outside cluster's alerts into keyed detections, each exactly once.

The outside cluster cannot join a transaction on ours. So the offset reached in each of its partitions
is committed on our broker, in the same transaction as the detections that it gave.
"""

import functools
import hashlib
import logging
import re
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from qsostream.errors import QsostreamError
from qsostream.pipeline.brokers.interface import Batch, Broker, Fenced, Publisher, TopicPartition, covers
from qsostream.pipeline.brokers.kafka_client import TIMEOUT, Cluster
from qsostream.pipeline.brokers.kafka_reader import KafkaReader
from qsostream.pipeline.dead_letters import INGEST, dead_letter
from qsostream.pipeline.messages import alert_records
from qsostream.pipeline.service import Service
from qsostream.pipeline.topics import DEAD_LETTERS, DETECTIONS, TOPICS, Outgoing
from qsostream.surveys.alerts.fields import BadAlert, SkippedAlert
from qsostream.surveys.alerts.reader import AlertReader
from qsostream.surveys.context import SkyContext

log = logging.getLogger(__name__)

ALERTS = "alerts"
ROOMY_FETCHES = {"max.partition.fetch.bytes": str(8 << 20)}  # the default holds three Rubin alerts
_BATCH_SIZE = 200
_LISTING_SECONDS = 5  # between looks for new topics


@dataclass
class IngestLease:
    offset: int
    open_publisher: Callable[[], Publisher]
    publisher: Publisher | None  # closed while there is nothing to read: a year of nightly topics has thousands

    def close(self) -> None:
        if self.publisher:
            self.publisher.close()
        self.publisher = None


class Ingest(Service[IngestLease]):
    def __init__(
        self, source: Cluster, pattern: str, group: str, broker: Broker, alerts: AlertReader, context: SkyContext | None
    ) -> None:
        try:
            self._pattern = re.compile(pattern)
        except re.error as error:
            raise QsostreamError(f"the topic pattern is not a regular expression: {error}") from None
        broker.create_topics(None)
        self._source = source
        self._group = group
        self._broker = broker
        self._alerts = alerts
        self._context = context
        self._reader = KafkaReader(source, group, self._topics())
        self._listed = time.monotonic()
        self._active: set[TopicPartition] = set()
        super().__init__(self._reader, _BATCH_SIZE)
        if not self._reader.topics:
            log.warning("no topic on %s matches %s yet", source.name, pattern)

    def _holds_alerts(self, topic: str) -> bool:
        """Never our own topics or Kafka's, which a broad pattern can match on a shared cluster."""
        is_internal = topic.rpartition(".")[2] in TOPICS or topic.startswith("__")
        return bool(self._pattern.fullmatch(topic)) and not is_internal

    def _places(self) -> list[TopicPartition]:
        with self._source.errors_named():
            topics = self._source.admin.list_topics(timeout=TIMEOUT).topics
        return [
            TopicPartition(name, p)
            for name, topic in topics.items()
            if self._holds_alerts(name)
            for p in topic.partitions
        ]

    def _topics(self) -> set[str]:
        """By name, because librdkafka reads a pattern in a dialect of its own, without even \\d."""
        return {source_partition.topic for source_partition in self._places()}

    def _ledger(self, source_partition: TopicPartition) -> str:
        origin = hashlib.blake2b(f"{self._source.identity} {self._group}".encode(), digest_size=4).hexdigest()
        return f"ingest.{origin}.{source_partition.topic}.{source_partition.partition}"

    def _resume_at(self, source_partition: TopicPartition, committed: int | None) -> int:
        (held,) = self._source.bounds([source_partition])
        if committed is None:  # ours expires on a quiet partition; the source's own record is the fallback
            (committed,) = self._source.committed(self._group, [source_partition])
        if committed is not None and committed < held.start:
            log.warning("%d alerts of %s expired before they were read", held.start - committed, source_partition)
        return committed if committed is not None and held.start <= committed <= held.stop else held.start

    def claim(self, source_partition: TopicPartition) -> IngestLease:
        open_publisher = functools.partial(self._broker.publisher, self._ledger(source_partition), 0)
        publisher = open_publisher()
        lease = IngestLease(self._resume_at(source_partition, publisher.committed), open_publisher, publisher)
        self._active.add(source_partition)
        return lease

    def upkeep(self) -> None:
        for source_partition in self.leases.keys() - self._active:
            self.leases[source_partition].close()
        self._active = set()
        if time.monotonic() - self._listed > _LISTING_SECONDS:
            self._reader.topics = self._topics()
            self._listed = time.monotonic()

    def handle(self, lease: IngestLease, batch: Batch) -> Callable[[], None]:
        self._active.add(batch.source)
        outgoing: Outgoing = {DETECTIONS: [], DEAD_LETTERS: []}
        counts = Counter({ALERTS: len(batch.values)})
        for index, (key, value) in enumerate(zip(batch.keys, batch.values, strict=True)):
            outcomes = self._alerts.message(value, key)
            outgoing[DETECTIONS] += alert_records(outcomes, self._context)
            counts.update(f"skipped:{outcome}" for outcome in outcomes if isinstance(outcome, SkippedAlert))
            if reasons := [str(outcome) for outcome in outcomes if isinstance(outcome, BadAlert)]:
                outgoing[DEAD_LETTERS].append(dead_letter(INGEST, batch, index, reasons[0]))
        counts.update({"detections": len(outgoing[DETECTIONS]), "dead_letters": len(outgoing[DEAD_LETTERS])})

        def publish() -> None:
            if lease.publisher is None:
                lease.publisher = lease.open_publisher()
                if (lease.publisher.committed or 0) > lease.offset:  # another process got here in the meantime
                    raise Fenced
            lease.publisher.commit(outgoing, batch.next_offset)
            lease.offset = batch.next_offset
            self._reader.mark(batch.source, lease.offset)
            self.count(counts)

        return publish

    def caught_up(self) -> bool:
        source_partitions = self._places()
        if self.reader.assigned is None:
            return not source_partitions
        marks = self._source.committed(self._group, source_partitions) if source_partitions else []
        reached = [
            self.leases[source_partition].offset if source_partition in self.leases else mark or 0
            for source_partition, mark in zip(source_partitions, marks, strict=True)
        ]
        return covers(reached, self._source.bounds(source_partitions))
