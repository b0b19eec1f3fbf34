"""The worker. It alone owns the order of commits, which is what makes each event appear exactly once:

1. On taking a partition, fence the last owner in the broker and in Redis, and publish any outbox it left.
2. For each batch, one Redis write stores the states, the next offset and the events, as an outbox.
3. One broker transaction publishes those events and commits the offset. Then the outbox is cleared.
4. If Redis is behind the broker it has lost data, so messages are applied again with their events muted.
"""

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from qsostream.errors import QsostreamError
from qsostream.model.file import Model, default_model
from qsostream.pipeline.brokers.interface import (
    WORKERS,
    Batch,
    Broker,
    Publisher,
    TopicLayout,
    TopicPartition,
    covers,
    lags,
)
from qsostream.pipeline.dead_letters import WORKER, dead_letter
from qsostream.pipeline.engine import REFUSED, SKIPPED, Engine
from qsostream.pipeline.messages import decode_detections
from qsostream.pipeline.service import Service
from qsostream.pipeline.state.deployment import Deployment
from qsostream.pipeline.state.objects import States
from qsostream.pipeline.state.outbox import pack_outbox, unpack_outbox
from qsostream.pipeline.state.store import Claim, PartitionStore
from qsostream.pipeline.topics import DEAD_LETTERS, DETECTIONS, Outgoing, partition_of
from qsostream.surveys.profile import Survey

log = logging.getLogger(__name__)

MESSAGES = "messages"
BATCH_SIZE = 1000


@dataclass
class WorkerOptions:
    model: Model | None = None  # by default the one in use, or else the one in the package
    surveys: list[Survey] = field(default_factory=list)
    partitions: int | None = None
    batch_size: int = BATCH_SIZE
    catch_up: bool = False
    elasticc: bool = False
    expire_seconds: float | None = None


@dataclass
class WorkerLease:
    store: PartitionStore
    claim: Claim
    publisher: Publisher
    offset: int

    def publish(self, outgoing: Outgoing, offset: int) -> None:
        self.publisher.commit(outgoing, offset)
        self.store.clear_outbox(self.claim)

    def close(self) -> None:
        self.publisher.close()


def prepare(broker: Broker, deployment: Deployment, options: WorkerOptions) -> None:
    """Make the topics and the shared settings, if they are not there."""
    deployment.join(broker.create_topics(options.partitions), options.model or default_model(), options.surveys)
    if options.model:
        deployment.offer(options.model)


class Worker(Service[WorkerLease]):
    def __init__(self, broker: Broker, deployment: Deployment, options: WorkerOptions) -> None:
        prepare(broker, deployment, options)
        self._broker = broker
        self._deployment = deployment
        self._options = options
        self._layout = broker.layout()
        self._engine = Engine(deployment.model(), deployment.surveys(), options.catch_up, options.elasticc)
        super().__init__(broker.reader(WORKERS), options.batch_size)

    def _rejoin(self, layout: TopicLayout) -> None:
        """Restore the shared settings if Redis lost them, and take up a new model or survey."""
        settings = self._deployment.join(layout, self._engine.model, list(self._engine.surveys.values()))
        self._engine.model = self._deployment.model(settings)
        self._engine.surveys = self._deployment.surveys(settings)

    def upkeep(self) -> None:
        self._rejoin(self._layout)
        if (layout := self._broker.layout()) != self._layout:
            self._rejoin(layout)  # which refuses it, and says why
        for lease in self.leases.values():
            lease.store.verify(lease.claim)
            if self._options.expire_seconds:
                lease.store.expire(lease.claim, self._options.expire_seconds)

    def claim(self, source: TopicPartition) -> WorkerLease:
        publisher = self._broker.publisher(WORKERS, source.partition)
        store = self._deployment.partition(source.partition)
        claim = store.claim()
        held = self._broker.bounds(DETECTIONS)[source.partition]
        is_new = claim.offset is None and publisher.committed is None
        lease = WorkerLease(store, claim, publisher, held.start if is_new else claim.offset or 0)
        if claim.outbox and (publisher.committed or 0) < lease.offset:
            lease.publish(unpack_outbox(claim.outbox), lease.offset)
        elif publisher.committed is None and lease.offset > held.start:  # Kafka forgets an idle group's offsets
            lease.publish({}, lease.offset)
        else:
            store.clear_outbox(claim)
        if not held.start <= lease.offset <= held.stop:
            raise QsostreamError(
                f"the state needs partition {source.partition} from offset {lease.offset}, but the detections topic "
                f"holds only {held.start} to {held.stop}: it has expired. Restore Redis, or use a new --namespace"
            )
        if lease.offset < (publisher.committed or 0):
            log.warning("Redis is behind on partition %d; rebuilding its state with events muted", source.partition)
        return lease

    def _process(self, store: PartitionStore, batch: Batch) -> tuple[States, Outgoing, Counter[str]]:
        detections, indices, refusals = decode_detections(batch.values, self._engine.surveys)
        # Producers that partition by another hash are put right here, or an object would have two states.
        homes = {name: partition_of(name.encode(), self._layout.partitions) for name in set(detections.object_ids)}
        strays = []
        if set(homes.values()) - {batch.source.partition}:
            at_home = np.array([homes[name] == batch.source.partition for name in detections.object_ids])
            strays = [(detections.object_ids[k].encode(), batch.values[indices[k]]) for k in np.flatnonzero(~at_home)]
            detections = detections.take(np.flatnonzero(at_home))
            indices = indices[at_home]
        result = self._engine.process(store.load(list(dict.fromkeys(detections.object_ids))), detections)
        refusals |= {int(indices[k]): reason for k, reason in result.refusals.items()}
        letters = [dead_letter(WORKER, batch, index, reason) for index, reason in sorted(refusals.items())]
        outgoing: Outgoing = {**result.events, DEAD_LETTERS: letters, DETECTIONS: list(strays)}
        result.counts.update({MESSAGES: len(batch.values), SKIPPED: len(strays), REFUSED: len(letters)})
        result.counts.update({f"events:{topic}": len(records) for topic, records in result.events.items()})
        return result.states, {topic: records for topic, records in outgoing.items() if records}, result.counts

    def handle(self, lease: WorkerLease, batch: Batch) -> Callable[[], None]:
        self._rejoin(self._layout)
        published = lease.publisher.committed or 0
        if lease.offset < published:
            old, batch = batch.split(min(published, batch.next_offset))
            states, _, counts = self._process(lease.store, old)
            lease.store.write(lease.claim, old.next_offset, states, b"", counts)
            lease.offset = old.next_offset
            if batch.next_offset <= published:
                return lambda: None
        states, outgoing, counts = self._process(lease.store, batch)

        def commit() -> None:
            lease.store.write(lease.claim, batch.next_offset, states, pack_outbox(outgoing), counts)
            lease.publish(outgoing, batch.next_offset)
            lease.offset = batch.next_offset
            self.count(counts)

        return commit

    def caught_up(self) -> bool:
        return has_reached(self._broker, self._deployment, self._broker.bounds(DETECTIONS))


def has_reached(broker: Broker, deployment: Deployment, bounds: list[range]) -> bool:
    """Whether both the published events and the stored states cover these offsets."""
    stored = [deployment.partition(number).progress().offset or 0 for number in range(len(bounds))]
    return not any(lags(broker, bounds)) and covers(stored, bounds)
