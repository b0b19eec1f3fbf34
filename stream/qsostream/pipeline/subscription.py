"""Reads a topic's events, with filters."""

import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from qsostream.errors import QsostreamError
from qsostream.pipeline.brokers.interface import Broker
from qsostream.pipeline.topics import EVENT_TOPICS, TOPICS, schema_of

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Filters:
    min_prob: float | None = None
    min_z: float | None = None
    max_z: float | None = None
    cone: tuple[float, float, float] | None = None  # RA, declination and radius, in degrees

    def admit(self, event: dict[str, Any]) -> bool:
        """A retraction passes whatever its probability or redshift, or a subscriber would keep a false candidate."""
        if self.cone:
            from qsostream.science.sky import separation

            if separation(event["ra"], event["dec"], *self.cone[:2]) > self.cone[2]:
                return False
        if event.get("status") == "retracted":
            return True
        z = event["z_phot"]  # a float32, hence the margins
        too_unlikely = self.min_prob is not None and event["qso_prob"] < self.min_prob
        too_near = self.min_z is not None and (z is None or z < self.min_z - 1e-6)
        too_far = self.max_z is not None and (z is None or z > self.max_z + 1e-6)
        return not (too_near or too_far or too_unlikely)


def read_topic(
    broker: Broker, topic: str, from_start: bool, until_idle: float | None, filters: Filters | None = None
) -> Iterator[dict[str, Any]]:
    """Records as they are committed. The starting point is fixed by this call, not by the first iteration."""
    if topic not in TOPICS:
        raise QsostreamError(f"'{topic}' is not a topic; the topics are {', '.join(TOPICS)}")
    filters = None if filters == Filters() else filters
    if filters and topic not in EVENT_TOPICS:
        raise QsostreamError(f"the records of {topic} have no probability or redshift to filter on")
    return _records(broker.follow(topic, from_start), topic, until_idle, filters)


def _records(
    batches: Iterator[list[bytes | None]], topic: str, until_idle: float | None, filters: Filters | None
) -> Iterator[dict[str, Any]]:
    schema, heard = schema_of(topic), time.monotonic()
    for values in batches:
        for value in values:
            try:
                record = schema.decode(value)
            except ValueError as error:
                log.warning("skipped a message on %s: %s", topic, error)
                continue
            if not filters or filters.admit(record):
                yield record
        if values:
            heard = time.monotonic()
        elif until_idle is not None and time.monotonic() - heard >= until_idle:
            return
