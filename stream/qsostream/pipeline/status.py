"""How a deployment is doing."""

import time
from collections import Counter
from typing import Any

from qsostream.pipeline.brokers.interface import Broker, lags
from qsostream.pipeline.engine import OUTCOMES, UNUSABLE
from qsostream.pipeline.state.deployment import Deployment
from qsostream.pipeline.subscription import read_topic
from qsostream.pipeline.topics import DEAD_LETTERS, DETECTIONS, EVENT_TOPICS
from qsostream.pipeline.worker import MESSAGES


def totals(deployment: Deployment) -> dict[str, Any]:
    """Counts over the whole life of the state. They are written with it, so they are exact."""
    progress = [partition.progress() for partition in deployment.partitions()]
    counts = sum((partition.counts for partition in progress), Counter[str]())
    return {
        "model": deployment.model_id(),
        "objects": sum(partition.objects for partition in progress),
        "candidates": sum(partition.candidates for partition in progress),
        **{name: counts[name] for name in (MESSAGES, *OUTCOMES, UNUSABLE, "expired")},
        "events": {topic: counts[f"events:{topic}"] for topic in EVENT_TOPICS},
    }


def status(deployment: Deployment, broker: Broker | None, seconds: float) -> dict[str, Any]:
    """The totals, their rates over the next few seconds, and with a broker each partition's lag."""
    before, start = totals(deployment), time.monotonic()
    time.sleep(seconds)
    now, elapsed = totals(deployment), time.monotonic() - start
    now["messages_per_second"] = round((now[MESSAGES] - before[MESSAGES]) / elapsed, 1)
    now["events_per_second"] = round((sum(now["events"].values()) - sum(before["events"].values())) / elapsed, 1)
    now["lag"] = now["dead_letters_kept"] = None
    if broker:
        now["lag"] = lags(broker, broker.bounds(DETECTIONS))
        now["dead_letters_kept"] = sum(1 for _ in read_topic(broker, DEAD_LETTERS, from_start=True, until_idle=0))
    return now
