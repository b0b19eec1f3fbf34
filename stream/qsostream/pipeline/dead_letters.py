"""Messages that could not be used."""

import hashlib
import logging
from collections.abc import Iterable
from typing import Any

from qsostream.pipeline.brokers.interface import Batch, Broker
from qsostream.pipeline.messages import alert_records
from qsostream.pipeline.topics import DEAD_LETTERS, DETECTIONS, Message, schema_of
from qsostream.surveys.alerts.fields import BadAlert
from qsostream.surveys.alerts.reader import AlertReader
from qsostream.surveys.context import SkyContext

log = logging.getLogger(__name__)
WORKER, INGEST = "worker", "ingest"
_MAX_KEPT_BYTES = 32 << 20


def dead_letter(stage: str, batch: Batch, index: int, reason: str) -> Message:
    key = batch.keys[index]
    value = batch.values[index]
    offset = batch.offsets[index]
    origin = f"{batch.source.topic if stage == INGEST else stage} {batch.source.partition} {offset} ".encode()
    event_id = hashlib.blake2b(origin + (value or b""), digest_size=16).hexdigest()
    record = {
        "event_id": event_id,
        "reason": reason.encode(errors="backslashreplace").decode(),
        "stage": stage,
        "source_topic": batch.source.topic,
        "source_partition": batch.source.partition,
        "source_offset": offset,
        "size": len(value or b""),
        "key": key,
        "value": value and value[:_MAX_KEPT_BYTES],
    }
    return event_id.encode(), schema_of(DEAD_LETTERS).encode(record)


def send_again(
    letters: Iterable[dict[str, Any]], broker: Broker, alerts: AlertReader, context: SkyContext | None
) -> tuple[int, int]:
    """Send each distinct message again. Returns how many went, and how many are still unreadable or were cut short."""
    seen = set()
    unreadable = 0
    for letter in letters:
        key, value = letter["key"], letter["value"]
        if (digest := hashlib.blake2b(value or b"").digest()) in seen:
            continue
        seen.add(digest)
        if len(value or b"") < letter["size"]:
            where = f"{letter['source_topic']}[{letter['source_partition']}] offset {letter['source_offset']}"
            log.warning("not sent again, because its dead letter was cut to fit; the whole message is at %s", where)
            unreadable += 1
            continue
        outcomes = alerts.message(value, key) if letter["stage"] == INGEST else []
        unreadable += any(isinstance(outcome, BadAlert) for outcome in outcomes)
        broker.send({DETECTIONS: alert_records(outcomes, context) if outcomes else [(key, value)]})
    return len(seen) - unreadable, unreadable
