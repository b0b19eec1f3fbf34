"""Kill, freeze and restart everything during a replay, and compare the result with an undisturbed run.

    python tools/faults.py stripe82 [--objects 2000 --kills 20 --workers 3 --seed 1]

It starts a Kafka and a Redis of its own, and exits with 1 unless nothing was lost, doubled or changed.
"""

import argparse
import contextlib
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

from qsostream.errors import QsostreamError
from qsostream.pipeline.brokers.interface import Broker, lags
from qsostream.pipeline.endpoints import Endpoints
from qsostream.pipeline.engine import OUTCOMES
from qsostream.pipeline.messages import encode_detections
from qsostream.pipeline.state.deployment import Deployment
from qsostream.pipeline.status import totals
from qsostream.pipeline.subscription import read_topic
from qsostream.pipeline.topics import DETECTIONS, EVENT_TOPICS, Message
from qsostream.pipeline.worker import Worker, WorkerOptions, has_reached
from qsostream.results.catalog import build_catalog
from qsostream.results.catalog_files import write_catalog
from qsostream.surveys.inputs import read_inputs
from servers import KafkaServer, RedisServer, spawn, wait_until


def read_records(path: Path, objects: int, rng: random.Random) -> list[Message]:
    timeline = read_inputs([path])
    ids = timeline.object_ids
    chosen = {name.encode() for name in rng.sample(ids, min(objects, len(ids)))}
    return [record for batch in timeline.messages() for record in encode_detections(batch) if record[0] in chosen]


def outcome(broker: Broker, deployment: Deployment, catalog: Path) -> tuple[Counter[int], bytes]:
    """A hash of the whole of each event that a read_committed subscriber sees, and the catalog's bytes."""
    events = Counter(hash(str(event)) for topic in EVENT_TOPICS for event in read_topic(broker, topic, True, 1))
    write_catalog(build_catalog(deployment), catalog)
    return events, catalog.read_bytes()


class Trial:
    def __init__(self, folder: Path, workers: int, rng: random.Random, stack: contextlib.ExitStack) -> None:
        self.rng = rng
        self.log = stack.enter_context((folder / "workers.log").open("w"))
        self.kafka = stack.enter_context(contextlib.closing(KafkaServer(folder / "kafka")))
        self.redis = stack.enter_context(contextlib.closing(RedisServer(folder / "redis", "--appendonly", "yes")))
        self.broker, self.deployment = Endpoints(self.kafka.url).open_broker(), Deployment(self.redis.url)
        self.broker.create_topics(4)
        self.workers = [self.start_worker() for _ in range(workers)]
        stack.callback(self.stop_workers)

    def stop_workers(self) -> None:
        for worker in self.workers:
            worker.kill()
            worker.wait()

    def start_worker(self) -> subprocess.Popen:
        quick = ("--batch-size", 200, "--kafka-option", "session.timeout.ms=6000")
        places = ("--broker", self.kafka.url, "--redis", self.redis.url)
        # In a session of its own, or the kernel hangs up on a frozen worker when the calling shell exits.
        return spawn("worker", *places, *quick, stderr=self.log, start_new_session=True)

    def stored(self) -> int:
        with contextlib.suppress(QsostreamError):
            return totals(self.deployment)["messages"]
        return -1

    def settle(self) -> None:
        def done() -> bool:
            if dead := [worker.returncode for worker in self.workers if worker.poll() is not None]:
                last_words = Path(self.log.name).read_text()[-2000:]
                sys.exit(f"a worker stopped by itself, with status {dead[0]}:\n{last_words}")
            with contextlib.suppress(QsostreamError):
                return has_reached(self.broker, self.deployment, self.broker.bounds(DETECTIONS))
            return False

        wait_until(done, "the workers to catch up", 300)

    def feed(self, records: list[Message]) -> bool:
        """Send messages and return at a random moment while they are being worked. True if some still are."""
        self.settle()
        before = self.stored()
        self.broker.send({DETECTIONS: records})
        wait_until(lambda: self.stored() > before, "work to begin")
        time.sleep(self.rng.uniform(0, 0.04))
        return any(lags(self.broker, self.broker.bounds(DETECTIONS)))

    def kill(self) -> None:
        victim = self.workers.pop(self.rng.randrange(len(self.workers)))
        victim.kill()
        victim.wait()
        self.workers.append(self.start_worker())

    def freeze(self) -> None:
        self.workers[0].send_signal(signal.SIGSTOP)
        time.sleep(8)  # past its session
        self.settle()
        self.workers[0].send_signal(signal.SIGCONT)

    def restart_broker(self) -> None:
        self.kafka.close()
        self.kafka.start()

    def restart_redis(self) -> None:
        self.redis.close()
        time.sleep(2)
        self.redis.start()

    def wipe_redis(self) -> None:
        self.deployment.connection.client.flushall()


def main(path: Path, objects: int, kills: int, workers: int, seed: int) -> bool:
    rng = random.Random(seed)
    records = read_records(path, objects, rng)
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        calm_redis = stack.enter_context(contextlib.closing(RedisServer(folder / "calm-redis")))
        calm = Endpoints(str(folder / "calm")).open_broker(), Deployment(calm_redis.url)
        worker = Worker(*calm, WorkerOptions())
        calm[0].send({DETECTIONS: records})
        worker.run(until_idle=0)
        expected, expected_catalog = outcome(*calm, folder / "calm.fits")

        trial = Trial(folder, workers, rng, stack)
        faults = [trial.kill] * kills + [trial.freeze, trial.restart_broker, trial.restart_redis, trial.wipe_redis]
        rng.shuffle(faults)
        edges = np.linspace(0, len(records), len(faults) + 1).astype(int)
        for fault, start, stop in zip(faults, edges, edges[1:], strict=False):
            moment = "with work in flight" if trial.feed(records[start:stop]) else "while idle"
            fault()
            print(f"{fault.__name__} after {stop:,} messages, {moment}", flush=True)
        trial.settle()
        seen, catalog = outcome(trial.broker, trial.deployment, folder / "trial.fits")
        counts = totals(trial.deployment)
    lost, doubled = (expected - seen).total(), (seen - expected).total()
    balanced = len(records) == counts["messages"] == sum(counts[name] for name in OUTCOMES)
    print(f"{len(records):,} messages and {expected.total():,} events: {lost} lost, {doubled} doubled")
    print("catalog", "identical" if catalog == expected_catalog else "DIFFERENT")
    print("counts", "add up" if balanced else "WRONG")
    return bool(expected) and not lost and not doubled and catalog == expected_catalog and balanced


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("path", type=Path)
    for option, default in (("--objects", 2000), ("--kills", 20), ("--workers", 3), ("--seed", 1)):
        parser.add_argument(option, type=int, default=default)
    sys.exit(not main(**vars(parser.parse_args())))
