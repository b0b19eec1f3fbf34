"""A broker on Apache Kafka."""

import contextlib
import functools
import time
from collections.abc import Iterator
from typing import Any

from confluent_kafka import (
    OFFSET_BEGINNING,
    ConsumerGroupState,
    KafkaError,
    KafkaException,
    TopicCollection,
)
from confluent_kafka import TopicPartition as KafkaPartition
from confluent_kafka.admin import NewTopic

from qsostream.errors import QsostreamError, Unavailable
from qsostream.formats.avro_framing import WIRE_HEADER_BYTES, wire_header, wire_schema_id
from qsostream.formats.avro_schema import HEADER_BYTES, header_of
from qsostream.formats.registry import Registry
from qsostream.pipeline.brokers.interface import TopicLayout, TopicPartition
from qsostream.pipeline.brokers.kafka_client import MAX_RECORD_BYTES, TIMEOUT, Cluster
from qsostream.pipeline.brokers.kafka_reader import KafkaReader
from qsostream.pipeline.topics import (
    CANDIDATES,
    DEAD_LETTERS,
    DEFAULT_PARTITIONS,
    DETECTIONS,
    ELASTICC,
    PHOTOZ,
    TOPICS,
    Outgoing,
    prefix_of,
    schema_of,
)

# Detections are kept for ever because lost state is rebuilt from them; the rare events, because they are small.
_KEPT_FOR_EVER = (DETECTIONS, CANDIDATES, PHOTOZ, DEAD_LETTERS)
_RETENTION_MS = 30 * 86_400_000
_TRANSACTION_SECONDS = 30


class Framing:
    """Single-object encoding on the wire, or Confluent's framing if there is a registry."""

    def __init__(self, registry: str | None, prefix: str) -> None:
        self._registry = Registry(registry) if registry else None
        self._prefix = prefix
        self.wire_header = functools.cache(self._wire_header)
        self._own_header = functools.lru_cache(1024)(self._look_up)

    def _wire_header(self, topic: str) -> bytes:
        if self._registry:
            return wire_header(self._registry.register(f"{self._prefix}{topic}-value", schema_of(topic).plain))
        return b"" if topic == ELASTICC else schema_of(topic).header  # ELAsTiCC's readers expect a bare body

    def _look_up(self, schema_id: int) -> bytes:
        schema = self._registry and self._registry.schema(schema_id)
        return header_of(schema) if schema else wire_header(schema_id)

    def unframe(self, value: bytes | None) -> bytes | None:
        if self._registry and value and (schema_id := wire_schema_id(value)) is not None:
            return self._own_header(schema_id) + value[WIRE_HEADER_BYTES:]
        return value

    def received(self, topic: str, value: bytes | None) -> bytes | None:
        if topic == ELASTICC and not self._registry:
            return schema_of(topic).header + (value or b"")
        return self.unframe(value)


class KafkaBroker:
    def __init__(self, cluster: Cluster, namespace: str = "", registry: str | None = None) -> None:
        self.cluster, self._prefix = cluster, prefix_of(namespace)
        self._framing = Framing(registry, self._prefix)
        self._failures: list[KafkaError] = []

    def group_name(self, group: str) -> str:
        return f"{self._prefix}qsostream.{group}"

    def _partitions(self, topic: str) -> list[TopicPartition]:
        with self.cluster.errors_named():
            found = self.cluster.admin.list_topics(timeout=TIMEOUT).topics.get(self._prefix + topic)
        return (
            [TopicPartition(self._prefix + topic, partition) for partition in sorted(found.partitions)] if found else []
        )

    def create(self, topics: dict[str, dict[str, Any]], partitions: int) -> None:
        """Make the topics that are missing, with these settings, and wait until they can be used."""
        with self.cluster.errors_named():
            known = self.cluster.admin.list_topics(timeout=TIMEOUT)
            replicas = min(len(known.brokers), 3)
            wanted = [
                NewTopic(name, partitions, replicas, config=config)
                for name, config in topics.items()
                if name not in known.topics
            ]
            requests = self.cluster.admin.create_topics(wanted, request_timeout=TIMEOUT) if wanted else {}
        for request in requests.values():
            self.cluster.answer(request, harmless=KafkaError.TOPIC_ALREADY_EXISTS)
        deadline = time.monotonic() + TIMEOUT
        while wanted and time.monotonic() < deadline:
            with contextlib.suppress(Unavailable):
                self.cluster.bounds([TopicPartition(topic.topic, p) for topic in wanted for p in range(partitions)])
                return
            time.sleep(0.1)

    def create_topics(self, partitions: int | None) -> TopicLayout:
        settings = {
            self._prefix + topic: {
                "retention.ms": -1 if topic in _KEPT_FOR_EVER else _RETENTION_MS,
                "max.message.bytes": MAX_RECORD_BYTES if topic == DEAD_LETTERS else MAX_RECORD_BYTES // 4,
            }
            for topic in TOPICS
        }
        self.create(settings, len(self._partitions(DETECTIONS)) or partitions or DEFAULT_PARTITIONS)
        for topic in TOPICS:
            self._framing.wire_header(topic)
        return self.layout().expecting(partitions)

    def layout(self) -> TopicLayout:
        name = self._prefix + DETECTIONS
        request = self.cluster.admin.describe_topics(TopicCollection([name]), request_timeout=TIMEOUT)[name]
        if not (topic := self.cluster.answer(request, harmless=KafkaError.UNKNOWN_TOPIC_OR_PART)):
            raise Unavailable(f"{self.cluster.name} has no topic {name}; replay something first")
        return TopicLayout(str(topic.topic_id), len(topic.partitions))

    def bounds(self, topic: str) -> list[range]:
        return self.cluster.bounds(self._partitions(topic))

    def committed(self, group: str) -> list[int | None]:
        return self.cluster.committed(self.group_name(group), self._partitions(DETECTIONS))

    def has_members(self, group: str) -> bool:
        listing = self.cluster.answer(self.cluster.admin.list_consumer_groups(request_timeout=TIMEOUT))
        states = [listed.state for listed in listing.valid if listed.group_id == self.group_name(group)]
        return bool(set(states) - {ConsumerGroupState.EMPTY, ConsumerGroupState.DEAD})

    def reader(self, group: str) -> KafkaReader:
        return KafkaReader(self.cluster, self.group_name(group), {self._prefix + DETECTIONS}, self._framing.unframe)

    def publisher(self, group: str, partition: int) -> "KafkaPublisher":
        return KafkaPublisher(self, self.group_name(group), TopicPartition(self._prefix + DETECTIONS, partition))

    def produce(self, producer: Any, outgoing: Outgoing) -> None:
        for topic, records in outgoing.items():
            name, header, wire = topic, b"", b""
            if topic in TOPICS:
                name = self._prefix + topic
                header = schema_of(topic).header
                wire = self._framing.wire_header(topic)
            for key, value in records:
                if wire != header and value and value.startswith(header):
                    value = wire + value[HEADER_BYTES:]
                while True:
                    try:
                        producer.produce(name, value, key)
                        break
                    except BufferError:
                        producer.poll(0.1)

    @functools.cached_property
    def _sender(self) -> Any:
        reports = {"delivery.report.only.error": True, "on_delivery": lambda error, _: self._failures.append(error)}
        return self.cluster.producer({**reports, "message.timeout.ms": 120_000})

    def send(self, outgoing: Outgoing) -> None:
        """A topic that is not one of the pipeline's own is named in full, and its values go as they are."""
        with self.cluster.errors_named():
            self.produce(self._sender, outgoing)
            while self._sender.flush(0.5):
                pass
            if self._failures:
                raise KafkaException(self._failures.pop())

    def follow(self, topic: str, from_start: bool) -> Iterator[list[bytes | None]]:
        sources = self._partitions(topic)
        starts = (
            [OFFSET_BEGINNING] * len(sources) if from_start else [held.stop for held in self.cluster.bounds(sources)]
        )
        return self._follow(topic, dict(zip(sources, starts, strict=True)))

    def _follow(self, topic: str, starts: dict[TopicPartition, int]) -> Iterator[list[bytes | None]]:
        while not starts:  # a subscriber may start before the topic exists
            yield []
            time.sleep(0.3)
            starts = dict.fromkeys(self._partitions(topic), OFFSET_BEGINNING)
        settings = {"enable.partition.eof": True, "auto.offset.reset": "earliest"}
        with contextlib.closing(self.cluster.consumer(self.group_name("subscriber"), settings)) as consumer:
            consumer.assign([KafkaPartition(*source, offset) for source, offset in starts.items()])
            behind, heard = {source.partition for source in starts}, time.monotonic()
            while True:
                values = []
                for message in consumer.consume(2000, 0.05):
                    heard = time.monotonic()
                    if not message.error():
                        values.append(self._framing.received(topic, message.value()))
                        behind.add(message.partition())
                    elif message.error().code() == KafkaError._PARTITION_EOF:
                        behind.discard(message.partition())
                    elif "AUTHORIZATION" in message.error().name():
                        raise QsostreamError(f"{self.cluster.name}: {message.error().str()}")
                # Silence is idleness only once the end has been reached.
                if values or not behind or time.monotonic() - heard > _TRANSACTION_SECONDS:
                    yield values


class KafkaPublisher:
    """A transactional id for each partition, so that a new owner at once aborts what the last one left open."""

    def __init__(self, broker: KafkaBroker, group: str, source: TopicPartition) -> None:
        self._broker, self._source = broker, source
        cluster = broker.cluster
        identity = {
            "transactional.id": f"{group}.{source.partition}",
            "transaction.timeout.ms": 1000 * _TRANSACTION_SECONDS,
        }
        self._producer = cluster.producer(identity)
        cluster.call(self._producer.init_transactions)
        with contextlib.closing(cluster.consumer(group)) as outsider:
            self._group = outsider.consumer_group_metadata()
            (self.committed,) = cluster.read_committed(outsider, [source])

    def commit(self, outgoing: Outgoing, offset: int) -> None:
        cluster, producer = self._broker.cluster, self._producer
        with cluster.errors_named():
            producer.begin_transaction()
            self._broker.produce(producer, outgoing)
        cluster.call(producer.send_offsets_to_transaction, [KafkaPartition(*self._source, offset)], self._group)
        cluster.call(producer.commit_transaction)
        self.committed = offset

    def close(self) -> None:
        del self._producer
