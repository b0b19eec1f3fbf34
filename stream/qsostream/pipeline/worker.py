"""The worker. It alone owns the order of commits, which is what makes each event appear exactly once:

1. On taking a partition, fence the last owner in the broker and in Redis, and publish any outbox it left.
2. For each batch, one Redis write stores the states, the next offset and the events, as an outbox.
3. One broker transaction publishes those events and commits the offset. Then the outbox is cleared.
4. If Redis is behind the broker it has lost data, so messages are applied again with their events muted, each
   under the model that first scored it. If it is ahead of the broker or has holes, it is emptied first.
"""

import contextlib
import dataclasses
import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from qsostream.errors import Unavailable
from qsostream.model.file import Model, default_model
from qsostream.pipeline.brokers.interface import (
    WORKERS,
    Batch,
    Broker,
    TopicLayout,
    TopicPartition,
    covers,
    lags,
)
from qsostream.pipeline.dead_letters import WORKER, dead_letter
from qsostream.pipeline.editions import Edition, ModelLibrary, Note, keep_model
from qsostream.pipeline.engine import REFUSED, SKIPPED, Engine
from qsostream.pipeline.messages import decode_detections
from qsostream.pipeline.recovery import WorkerLease, recover, require_all_messages
from qsostream.pipeline.service import Service
from qsostream.pipeline.state.deployment import Deployment
from qsostream.pipeline.state.objects import States
from qsostream.pipeline.state.outbox import pack_outbox
from qsostream.pipeline.state.store import Claim, PartitionStore
from qsostream.pipeline.topics import (
    CHECKPOINTS,
    DEAD_LETTERS,
    DETECTIONS,
    ELASTICC,
    EVENT_TOPICS,
    Outgoing,
    partition_of,
)
from qsostream.surveys.profile import Survey

log = logging.getLogger(__name__)

MESSAGES = "messages"
BATCH_SIZE = 1000
_BATCH_BYTES = 8 << 20  # of stored states, up to which a batch may grow


@dataclass
class WorkerOptions:
    model: Model | None = None  # by default the one in use, or else the one in the package
    surveys: list[Survey] = field(default_factory=list)
    partitions: int | None = None
    batch_size: int = BATCH_SIZE
    catch_up: bool = False
    elasticc: bool = False
    expire_seconds: float | None = None
    skip_expired: bool = False
    largest_batch: int = 0  # in a replay, where no one waits for an event, a batch may grow to this


def prepare(broker: Broker, deployment: Deployment, options: WorkerOptions) -> None:
    """Make the topics and the shared settings if they are not there, and check them if they are."""
    layout = broker.create_topics(options.partitions)
    broker.check_topics([DETECTIONS, *EVENT_TOPICS, DEAD_LETTERS, CHECKPOINTS, *[ELASTICC] * options.elasticc])
    settings = deployment.join(layout, options.model or default_model(), options.surveys)
    if options.model:
        deployment.offer(options.model)
    if settings.get("broker", "") != broker.address:
        deployment.record("broker", broker.address)
    with contextlib.suppress(Unavailable):  # a full Redis, or a lost model, is for the worker's loop to mend
        keep_model(broker, deployment, deployment.model())


class Worker(Service[WorkerLease]):
    def __init__(self, broker: Broker, deployment: Deployment, options: WorkerOptions) -> None:
        prepare(broker, deployment, options)
        self._broker = broker
        self._deployment = deployment
        self._options = options
        self._layout = broker.layout()
        self._models = ModelLibrary(broker, deployment, options.model)
        self._settings = deployment.join(self._layout, options.model or default_model(), options.surveys)
        self._surveys = deployment.surveys(self._settings)
        self.model = self._models.active(self._settings)
        super().__init__(broker.reader(WORKERS), options.batch_size)

    def _rejoin(self, layout: TopicLayout) -> None:
        """Restore the shared settings if Redis lost them, and take up a new model or survey."""
        last = Edition(0, self._settings["model"], int(self._settings.get("serial", 0)), 0)
        settings = self._deployment.join(layout, self.model, list(self._surveys.values()))
        settings = self._models.reinstate(last, settings) if last.serial else settings
        self.model, self._settings = self._models.active(settings), settings
        self._surveys = self._deployment.surveys(self._settings)

    def _expire(self, lease: WorkerLease) -> None:
        if self._options.expire_seconds:
            lease.store.expire(lease.claim, self._options.expire_seconds)

    def upkeep(self) -> None:
        self._rejoin(self._layout)
        if (layout := self._broker.layout()) != self._layout:
            self._rejoin(layout)  # which refuses it, and says why
        bounds, leases = self._broker.bounds(DETECTIONS), self.leases.items()
        self.gauges = {
            "lag": {source: max(bounds[source.partition].stop - lease.offset, 0) for source, lease in leases},
            "rebuild_remaining": {source: max(lease.published - lease.offset, 0) for source, lease in leases},
        }
        for _, lease in leases:
            lease.store.verify(lease.claim)
            self._expire(lease)

    def claim(self, source: TopicPartition) -> WorkerLease:
        publisher = self._broker.publisher(WORKERS, source.partition)
        store = self._deployment.partition(source.partition)
        lease = WorkerLease(source.partition, store, store.claim(), publisher, Note.parse(publisher.note))
        self._expire(lease)  # first, because a full Redis fails every batch before the next upkeep
        if lease.note.editions:
            self._models.reinstate(lease.note.editions[-1], self._deployment.settings())
        recover(self._broker, lease, self._options.skip_expired)
        if lease.offset < lease.published:
            self.count(Counter(rebuilds=1))
        return lease

    def _engine(self, edition: Edition | None) -> Engine:
        model = self._models.find(edition.model_id) if edition else self.model
        if edition and not model:
            log.warning("model %s is lost, so its messages are rebuilt under %s", edition.model_id, self.model.id)
        options = self._options
        return Engine(
            model or self.model, self._surveys, options.catch_up, options.elasticc, edition.comeback if edition else 0
        )

    def _fit_batches(self, messages: int, states: States) -> None:
        fitting = messages * _BATCH_BYTES // (states.summaries.nbytes + states.curves.points.nbytes + 1)
        self.batch_size = max(min(fitting, 2 * self.batch_size, self._options.largest_batch), self._options.batch_size)

    def _process(self, store: PartitionStore, batch: Batch, engine: Engine) -> tuple[States, Outgoing, Counter[str]]:
        detections, indices, refusals = decode_detections(batch.values, engine.surveys)
        # Producers that partition by another hash are put right here, or an object would have two states.
        homes = {name: partition_of(name.encode(), self._layout.partitions) for name in set(detections.object_ids)}
        strays = []
        if set(homes.values()) - {batch.source.partition}:
            at_home = np.array([homes[name] == batch.source.partition for name in detections.object_ids])
            strays = [(detections.object_ids[k].encode(), batch.values[indices[k]]) for k in np.flatnonzero(~at_home)]
            detections = detections.take(np.flatnonzero(at_home))
            indices = indices[at_home]
        result = engine.process(store.load(list(dict.fromkeys(detections.object_ids))), detections)
        self._fit_batches(len(batch.values), result.states)
        refusals |= {int(indices[k]): reason for k, reason in result.refusals.items()}
        letters = [dead_letter(WORKER, batch, index, reason) for index, reason in sorted(refusals.items())]
        outgoing: Outgoing = {**result.events, DEAD_LETTERS: letters, DETECTIONS: list(strays)}
        result.counts.update({MESSAGES: len(batch.values), SKIPPED: len(strays), REFUSED: len(letters)})
        result.counts.update({f"events:{topic}": len(records) for topic, records in result.events.items()})
        return result.states, {topic: records for topic, records in outgoing.items() if records}, result.counts

    def _store(
        self, lease: WorkerLease, batch: Batch, states: States, counts: Counter[str], outbox: bytes, note: str
    ) -> None:
        before, committed = lease.claim, lease.publisher.committed
        follows = "" if committed is None else str(committed)
        anchor, messages = batch.anchor or before.anchor, before.messages + len(batch.values)
        after = Claim(before.token, batch.next_offset, outbox, anchor, follows, note, messages)
        lease.store.write(before, after, states, counts)
        lease.claim = dataclasses.replace(after, outbox=None)

    def _rebuild(self, lease: WorkerLease, batch: Batch) -> Batch:
        """Apply the messages whose events are published already, and return the rest."""
        while lease.offset < min(lease.published, batch.next_offset):
            later = [edition.start for edition in lease.note.editions if edition.start > lease.offset]
            old, batch = batch.split(min(lease.published, batch.next_offset, *later))
            states, _, counts = self._process(lease.store, old, self._engine(lease.note.at(lease.offset)))
            self._store(lease, old, states, counts, b"", "")
            lease.offset = old.next_offset
            self.count(Counter(rebuilt_messages=len(old.values)))
            require_all_messages(lease, self._options.skip_expired)
        return batch

    def handle(self, lease: WorkerLease, batch: Batch) -> Callable[[], None]:
        self._rejoin(self._layout)
        batch = self._rebuild(lease, batch)
        if batch.next_offset <= lease.published:
            return lambda: None
        note = lease.note.under(self._settings, lease.offset)
        states, outgoing, counts = self._process(lease.store, batch, self._engine(note.editions[-1]))
        messages, anchor = lease.claim.messages + len(batch.values), batch.anchor or lease.claim.anchor
        text = dataclasses.replace(note, messages=messages, anchor=anchor).text()

        def commit() -> None:
            self._store(lease, batch, states, counts, pack_outbox(outgoing), text)
            lease.publish(outgoing, batch.next_offset, text)
            lease.offset = batch.next_offset
            self.count(counts)

        return commit

    def caught_up(self) -> bool:
        return has_reached(self._broker, self._deployment, self._broker.bounds(DETECTIONS))


def has_reached(broker: Broker, deployment: Deployment, bounds: list[range]) -> bool:
    """Whether both the published events and the stored states cover these offsets."""
    stored = [deployment.partition(number).progress().offset or 0 for number in range(len(bounds))]
    return not any(lags(broker, bounds)) and covers(stored, bounds)
