"""Worker processes that a command starts for itself, and that stop when it does, however it ends."""

import contextlib
import dataclasses
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from typing import Any

from qsostream.errors import QsostreamError, Unavailable
from qsostream.pipeline.brokers.interface import Broker, lags
from qsostream.pipeline.endpoints import Endpoints
from qsostream.pipeline.messages import rescore_requests
from qsostream.pipeline.state.deployment import Deployment
from qsostream.pipeline.topics import DETECTIONS
from qsostream.pipeline.worker import Worker, WorkerOptions, has_reached
from qsostream.process import prepare_workers

_PATIENCE = 60  # seconds for which a server may be away before the command gives up
_REQUESTS_AT_ONCE = 50_000


def _work(endpoints: Endpoints, options: WorkerOptions, parent: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group; the parent decides
    try:
        with endpoints.open_deployment() as deployment:
            worker = Worker(endpoints.open_broker(), deployment, options)
            parent.send("")
            if parent.recv() is None:
                return

            def stop_with_parent() -> None:
                try:
                    parent.recv()
                except (EOFError, OSError):
                    os._exit(1)  # it was killed, and a new run may be about to start
                worker.stopping.set()

            threading.Thread(target=stop_with_parent, daemon=True).start()
            worker.run()
    except (QsostreamError, OSError, EOFError) as error:
        with contextlib.suppress(OSError):
            parent.send(str(error))


def _failure_of(process: Any, pipe: Connection) -> str:
    """Nothing, from a worker that is ready."""
    try:
        return str(pipe.recv())
    except (EOFError, OSError):
        process.join()
        return f"a worker stopped with status {process.exitcode}; run again to resume"


class WorkerPool:
    def __init__(self, members: list[tuple[Any, Connection]]) -> None:
        self._members = members

    def check(self) -> None:
        for process, pipe in self._members:
            if pipe.poll():
                raise QsostreamError(_failure_of(process, pipe))

    def wait(self, broker: Broker, deployment: Deployment, on_lag: Callable[[int], None]) -> None:
        """Until all that the detections topic now holds has been worked."""
        bounds, heard = broker.bounds(DETECTIONS), time.monotonic()
        while True:
            self.check()
            try:
                on_lag(lag := sum(lags(broker, bounds)))
                if not lag and has_reached(broker, deployment, bounds):
                    return
                heard = time.monotonic()
            except Unavailable:
                if time.monotonic() - heard > _PATIENCE:
                    raise
            time.sleep(0.1)


def _numbered(endpoints: Endpoints, number: int) -> Endpoints:
    """Static members of one group need different ids."""
    options = {
        key: f"{value}-{number}" if key == "group.instance.id" else value
        for key, value in endpoints.kafka_options.items()
    }
    return dataclasses.replace(endpoints, kafka_options=options)


@contextlib.contextmanager
def start_workers(count: int, endpoints: Endpoints, options: WorkerOptions) -> Iterator[WorkerPool]:
    context, members = prepare_workers(), []
    try:
        for number in range(count):
            ours, theirs = context.Pipe()
            process = context.Process(target=_work, args=(_numbered(endpoints, number), options, theirs), daemon=True)
            process.start()
            theirs.close()
            members.append((process, ours))
        # They start together, or the first would take every partition and then be fenced.
        for process, pipe in members:
            if failure := _failure_of(process, pipe):
                raise QsostreamError(failure)
        for _, pipe in members:
            pipe.send("go")
        yield WorkerPool(members)
    finally:
        for _, pipe in members:
            with contextlib.suppress(OSError):  # it has stopped already
                pipe.send(None)
        for process, pipe in members:
            process.join(15)
            process.kill()  # safe at any moment, by the design of the commits
            pipe.close()


def request_rescores(broker: Broker, deployment: Deployment) -> int:
    """Ask for every stored object to be rescored. The requests go through the stream, so its promises hold."""
    count = 0
    for partition in deployment.partitions():
        ids = partition.ids()
        for start in range(0, len(ids), _REQUESTS_AT_ONCE):
            broker.send({DETECTIONS: rescore_requests(ids[start : start + _REQUESTS_AT_ONCE])})
        count += len(ids)
    return count
