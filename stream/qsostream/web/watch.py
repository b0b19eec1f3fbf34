"""Keeps a table of every object, the latest events and the pipeline's health, in a thread, for the routes to read."""

import contextlib
import logging
import threading
import time
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from qsostream.errors import QsostreamError, Unavailable
from qsostream.model.features import join
from qsostream.model.file import Model
from qsostream.pipeline.brokers.interface import Broker
from qsostream.pipeline.endpoints import Endpoints
from qsostream.pipeline.state.deployment import Deployment
from qsostream.pipeline.state.objects import States
from qsostream.pipeline.status import totals, unworked
from qsostream.pipeline.subscription import Subscription
from qsostream.pipeline.topics import CANDIDATES, CHANGES
from qsostream.results.catalog import Catalog
from qsostream.results.overview import overview_rows

log = logging.getLogger(__name__)
FEED_LENGTH = 500  # events of each topic
_PAUSE = 0.5  # seconds
_PAGE = 1000
_CLOCK_MARGIN = 5  # seconds by which the clocks of workers may differ


class ObjectTable:
    """Rows are replaced as their objects change. `columns` is swapped whole, so a reader needs no lock."""

    def __init__(self) -> None:
        self.columns: Catalog = {}
        self._rows: dict[str, int] = {}
        self._marks: dict[int, tuple[Any, float]] = {}  # by partition: its progress, and its latest clock
        self._model_id = ""

    def _merge(self, parts: list[Catalog]) -> None:
        fresh = join(parts)
        rows = np.array([self._rows.setdefault(name, len(self._rows)) for name in fresh["id"]], int)
        merged = {}
        for name, values in fresh.items():
            merged[name] = np.empty(len(self._rows), values.dtype)
            old = self.columns.get(name, values[:0])
            merged[name][: len(old)], merged[name][rows] = old, values
        self.columns = merged

    def refresh(self, deployment: Deployment, model: Model, stopping: threading.Event) -> None:
        stores, surveys = deployment.partitions(), deployment.surveys()
        progress = [store.progress() for store in stores]
        if model.id != self._model_id or sum(one.objects for one in progress) < len(self._rows):
            self._rows, self._marks, self._model_id = {}, {}, model.id
            self.columns = overview_rows(States.unpack([], []), model, surveys)
        for number, (store, now) in enumerate(zip(stores, progress, strict=True)):
            before, since = self._marks.get(number, (None, 0))
            if (now.offset, now.anchor) == before or stopping.is_set():
                continue
            clock, ids = store.latest_clock(), store.touched(since - _CLOCK_MARGIN)
            if ids:
                self._merge(
                    [overview_rows(store.states(ids[k : k + _PAGE]), model, surveys) for k in range(0, len(ids), _PAGE)]
                )
            self._marks[number] = ((now.offset, now.anchor), clock)


class Watch:
    def __init__(self, endpoints: Endpoints) -> None:
        self._endpoints = endpoints
        self._deployment: Deployment | None = None
        self._stopping = threading.Event()
        self._table = ObjectTable()
        self._subscriptions: dict[str, Subscription] = {}
        self._broker: Broker | None = None
        self.feeds: dict[str, list[dict[str, Any]]] = {CANDIDATES: [], CHANGES: []}
        self.health: dict[str, Any] = {"trouble": "starting"}
        self.loaded = threading.Event()

    @property
    def deployment(self) -> Deployment:
        if self._deployment is None:
            raise Unavailable(self.health["trouble"] or "the state is being opened")
        return self._deployment

    @property
    def table(self) -> Catalog:
        if not self.loaded.wait(30 if self.health["trouble"] == "starting" else 0):
            raise Unavailable(f"the objects are not loaded yet: {self.health['trouble']}")
        return self._table.columns

    def _read_feeds(self, broker: Broker) -> None:
        for topic, events in self.feeds.items():
            if topic not in self._subscriptions:
                self._subscriptions[topic] = Subscription(broker, topic, from_start=True, until_idle=None)
            latest, deadline = deque(events, FEED_LENGTH), time.monotonic() + 2
            while time.monotonic() < deadline and (fresh := list(self._subscriptions[topic].poll())):
                latest = deque(sorted([*latest, *fresh], key=lambda event: event["mjd"]), FEED_LENGTH)
            self.feeds[topic] = list(latest)

    def _look(self, deployment: Deployment) -> None:
        model, before = deployment.model(), self.health
        health: dict[str, Any] = totals(deployment) | {
            "description": model.description,
            "lag": None,
            "trouble": "",
            "clock": time.time(),
        }
        self._table.refresh(deployment, model, self._stopping)
        self.loaded.set()
        try:
            self._broker = self._broker or self._endpoints.broker_of(deployment)
            if self._broker:
                self._read_feeds(self._broker)
                health["lag"] = sum(unworked(deployment, self._broker))
        except QsostreamError as error:
            health["trouble"] = str(error)
        gained = health["messages"] - before.get("messages", health["messages"])
        health["messages_per_second"] = max(gained, 0) / (health["clock"] - before.get("clock", 0))
        self.health = health | {"simulated": int(self._table.columns["simulated"].sum())}

    def _snapshot_stamp(self) -> tuple[Any, ...]:
        """Changes when an embedded run starts, stops or saves."""
        paths = (
            [self._endpoints.run / "state" / name for name in ("redis.url", "dump.rdb")] if self._endpoints.run else []
        )
        return tuple(path.stat().st_mtime_ns if path.exists() else None for path in paths)

    def _follow(self) -> None:
        while not self._stopping.is_set():
            try:
                stamp = self._snapshot_stamp()
                with self._endpoints.open_deployment() as deployment:
                    while stamp == self._snapshot_stamp() and not self._stopping.is_set():
                        self._deployment = deployment
                        self._look(deployment)
                        self._stopping.wait(_PAUSE)
            except (QsostreamError, OSError) as error:
                self.health = self.health | {"trouble": str(error)}
                self._stopping.wait(_PAUSE)

    @contextlib.contextmanager
    def running(self) -> Iterator["Watch"]:
        thread = threading.Thread(target=self._follow, daemon=True)
        thread.start()
        try:
            yield self
        finally:
            self._stopping.set()
            thread.join(30)
