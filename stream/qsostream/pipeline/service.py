"""The loop that the worker and ingest share: follow the group's assignment, and start again after any failure.

There is one way to recover. A lane is dropped, and claimed afresh from what is stored.
"""

import gc
import logging
import threading
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Generic, Protocol, TypeVar

from qsostream.errors import Unavailable
from qsostream.pipeline.broker import Batch, Fenced, Place, Reader

log = logging.getLogger(__name__)

_UPKEEP_SECONDS = 2.0
_LONGEST_WAIT = 4.0


class Lane(Protocol):
    """The hold that one process has on one partition of its input."""

    offset: int

    def close(self) -> None: ...


OwnLane = TypeVar("OwnLane", bound=Lane)


class Service(ABC, Generic[OwnLane]):
    def __init__(self, reader: Reader, batch_size: int) -> None:
        self.reader, self.batch_size = reader, batch_size
        self.lanes: dict[Place, OwnLane] = {}
        self.counts: Counter[str] = Counter()
        self.stopping = threading.Event()
        self.trouble = "starting"  # empty while all is well
        self.last_round = self.last_message = time.monotonic()
        self._pool = ThreadPoolExecutor(8)
        self._publishing: dict[Place, Future[None]] = {}
        self._sizes: dict[Place, int] = {}
        self._next_upkeep = 0.0
        self._counting = threading.Lock()

    @abstractmethod
    def claim(self, place: Place) -> OwnLane:
        """Take a partition over, finishing whatever its last owner left half done."""

    @abstractmethod
    def handle(self, lane: OwnLane, batch: Batch) -> Callable[[], None]:
        """Do a batch's work, and return the step that commits it, which runs while other partitions are worked."""

    @abstractmethod
    def upkeep(self) -> None:
        """Called every few seconds, with nothing in flight, and before any partition is claimed."""

    @abstractmethod
    def caught_up(self) -> bool: ...

    def count(self, counts: Counter[str]) -> None:
        with self._counting:
            self.counts.update(counts)

    def _drop(self, place: Place) -> None:
        wait([self._publishing.pop(place)] if place in self._publishing else [])
        self.reader.stop(place)
        self.lanes.pop(place).close()

    def _settle(self, place: Place) -> None:
        if place in self._publishing:
            self._publishing.pop(place).result()

    def _follow_assignment(self) -> None:
        assigned = self.reader.assigned
        for place in self.lanes.keys() - (assigned or set()):
            self._drop(place)
        fresh = sorted((assigned or set()) - self.lanes.keys())
        if fresh or time.monotonic() > self._next_upkeep:
            for place in list(self._publishing):
                self._settle(place)
            self.upkeep()
            self._next_upkeep = time.monotonic() + _UPKEEP_SECONDS
        claims = {place: self._pool.submit(self.claim, place) for place in fresh}
        wait(claims.values())
        for place, claim in claims.items():
            self.lanes[place] = claim.result()
            self.reader.start(place, self.lanes[place].offset)
            log.info("took a partition", extra={"fields": {**place._asdict(), "offset": self.lanes[place].offset}})
        if fresh:
            self.last_message = time.monotonic()

    def _round(self) -> None:
        self._follow_assignment()
        for batch in self.reader.poll(self.batch_size):
            self._settle(batch.place)
            while sum(self._sizes[place] for place in self._publishing) > self.batch_size:  # each holds its states
                self._settle(next(iter(self._publishing)))
            self._sizes[batch.place] = len(batch.values)
            self._publishing[batch.place] = self._pool.submit(self.handle(self.lanes[batch.place], batch))
            self.last_message = time.monotonic()
        for place in [place for place, step in self._publishing.items() if step.done()]:
            self._settle(place)

    def _is_idle(self, seconds: float | None) -> bool:
        quiet = seconds is not None and time.monotonic() - self.last_message >= seconds and not self._publishing
        return quiet and self.caught_up()

    def run(self, until_idle: float | None = None) -> None:
        gc.freeze()  # or each collection would walk all that Numba has loaded
        pause = 0.1
        try:
            while not self.stopping.is_set():
                try:
                    self._round()
                    if self._is_idle(until_idle):
                        break
                    if self.trouble not in ("", "starting") and self.lanes:
                        log.info("going on")
                    self.trouble, pause = "", 0.1
                except (Fenced, Unavailable) as error:
                    self.trouble = str(error) or "a partition was taken over, or Redis lost its data"
                    log.warning("waiting, then starting again from what is stored: %s", self.trouble)
                    for place in list(self.lanes):
                        self._drop(place)
                    self.stopping.wait(pause)
                    pause = min(2 * pause, _LONGEST_WAIT)
                self.last_round = time.monotonic()
        finally:
            for place in list(self.lanes):
                self._drop(place)
            self._pool.shutdown()
            self.reader.close()
