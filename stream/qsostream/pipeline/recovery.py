"""On taking a partition: whether Redis, the detections topic and what was published agree, and what to do if not."""

import logging
from dataclasses import dataclass

from qsostream.errors import QsostreamError
from qsostream.pipeline.brokers.interface import Broker, Publisher, holds
from qsostream.pipeline.editions import Note
from qsostream.pipeline.state.outbox import unpack_outbox
from qsostream.pipeline.state.store import Claim, PartitionStore
from qsostream.pipeline.topics import DETECTIONS, Outgoing

log = logging.getLogger(__name__)
_WAY_PAST = "Restore Redis, use a new --namespace, or go on without them with 'worker --skip-expired'"


@dataclass
class WorkerLease:
    partition: int
    store: PartitionStore
    claim: Claim
    publisher: Publisher
    note: Note
    offset: int = 0

    @property
    def published(self) -> int:
        return self.publisher.committed or 0

    def publish(self, outgoing: Outgoing, offset: int, note: str) -> None:
        self.publisher.commit(outgoing, offset, note)
        self.note = Note.parse(note)
        self.store.clear_outbox(self.claim)

    def close(self) -> None:
        self.publisher.close()


def _outbox_is_next(lease: WorkerLease) -> bool:
    committed = lease.publisher.committed
    return bool(lease.claim.outbox) and lease.claim.follows in (None, "" if committed is None else str(committed))


def _fault_in_state(broker: Broker, lease: WorkerLease, held: range) -> str:
    """Why the stored state cannot be gone on from, or nothing."""
    claim, stored = lease.claim, lease.claim.offset or 0
    if stored > held.stop or not holds(broker, lease.partition, held, claim.anchor):
        return "Redis is ahead of the detections topic, which has lost its newest messages"
    # A store of version 1 cannot tell this from offsets that have expired, and is trusted.
    if stored > lease.published and not _outbox_is_next(lease) and claim.follows is not None:
        return "Redis is ahead of the broker, which has lost its newest events"
    return "" if lease.store.is_whole() else "Redis has lost some objects' keys"


def _check_published(broker: Broker, lease: WorkerLease, held: range) -> None:
    anchor, partition = lease.note.anchor, lease.partition
    if lease.published > held.stop or (anchor != lease.claim.anchor and not holds(broker, partition, held, anchor)):
        raise QsostreamError(
            f"partition {partition} of the detections topic has lost messages before offset {lease.published}, whose "
            "events are published; restore it, or replay into a new --namespace"
        )


def require_all_messages(lease: WorkerLease, skip_expired: bool) -> None:
    """A rebuild that reaches the published offset with fewer messages than were applied has read a gutted log."""
    if lease.offset == lease.published and (short := lease.note.messages - lease.claim.messages) > 0:
        loss = f"partition {lease.partition} of the detections topic lacks {short:,} messages, compacted or expired"
        if not skip_expired:
            raise QsostreamError(f"{loss}. {_WAY_PAST}")
        log.warning("%s; going on without them", loss)
        lease.note.messages = lease.claim.messages
        lease.publish({}, lease.offset, lease.note.text())


def recover(broker: Broker, lease: WorkerLease, skip_expired: bool) -> None:
    """Leave the lease at the offset to read from, with its outbox published."""
    partition, held = lease.partition, broker.bounds(DETECTIONS)[lease.partition]
    _check_published(broker, lease, held)
    fault = _fault_in_state(broker, lease, held)
    if lease.publisher.committed is None and (fault or lease.claim.offset is None):
        lease.note.first = held.start
    start = lease.note.first if fault or lease.claim.offset is None else lease.claim.offset
    if start < held.start and not skip_expired:
        raise QsostreamError(
            f"{fault + ', so ' if fault else ''}the state needs partition {partition} from offset {start}, but the "
            f"detections topic holds only {held.start} to {held.stop}: it has expired. {_WAY_PAST}"
        )
    if fault:
        log.warning("partition %d is rebuilt from its detections: %s", partition, fault)
        lease.claim = lease.store.wipe(lease.claim)
    elif (stored := lease.claim.offset or 0) > lease.published:
        outgoing = unpack_outbox(lease.claim.outbox) if lease.claim.outbox else {}
        lease.publish(outgoing, stored, lease.claim.note)
    lease.store.clear_outbox(lease.claim)
    lease.offset = max(start, held.start)
    if start < held.start:
        log.warning("skipping %d expired offsets of partition %d", held.start - start, partition)
    if lease.offset < lease.published:
        log.warning("Redis is behind on partition %d; rebuilding its state with events muted", partition)
    require_all_messages(lease, skip_expired)
