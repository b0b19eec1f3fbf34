"""A service on real servers, and the faults that tools/faults.py deals it."""

import contextlib
import dataclasses
import random
import re
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from confluent_kafka import ConsumerGroupTopicPartitions, TopicPartition
from redis import Redis

from qsostream.model.file import Model, default_model
from qsostream.pipeline.brokers.interface import WORKERS, Broker, lags
from qsostream.pipeline.editions import keep_model
from qsostream.pipeline.endpoints import Endpoints
from qsostream.pipeline.messages import alert_records
from qsostream.pipeline.pool import request_rescores
from qsostream.pipeline.state.deployment import Deployment
from qsostream.pipeline.status import totals
from qsostream.pipeline.topics import DETECTIONS, Message
from qsostream.pipeline.worker import Worker, WorkerOptions, has_reached
from qsostream.surveys.alerts.reader import AlertReader
from qsostream.surveys.alerts.schemas import AlertSchemas
from servers import KafkaServer, Proxy, RedisServer, spawn, wait_until

ALERTS = "alerts"
PARTITIONS = 4
_QUICK_SESSION = ("--kafka-option", "session.timeout.ms=6000")


def _switch_model(broker: Broker, deployment: Deployment, model: Model) -> None:
    keep_model(broker, deployment, model)
    deployment.activate(model)
    request_rescores(broker, deployment)


class Control:
    """The same input with no faults, on a folder."""

    def __init__(self, folder: Path, stack: contextlib.ExitStack) -> None:
        redis = stack.enter_context(contextlib.closing(RedisServer(folder / "redis")))
        self.broker, self.deployment = Endpoints(str(folder / "topics")).open_broker(), Deployment(redis.url)
        self.broker.create_topics(PARTITIONS)
        self._alerts = AlertReader(AlertSchemas())

    def feed(self, records: list[Message], alerts: list[Message]) -> int:
        """Returns how many messages have been applied in all."""
        converted = [record for _, alert in alerts for record in alert_records(self._alerts.message(alert, None), None)]
        self.broker.send({DETECTIONS: records + converted})
        Worker(self.broker, self.deployment, WorkerOptions()).run(until_idle=0)
        return int(totals(self.deployment)["messages"])


class Trial:
    def __init__(self, folder: Path, workers: int, rng: random.Random, stack: contextlib.ExitStack) -> None:
        self.folder, self.rng, self.stack = folder, rng, stack
        self.control = Control(folder / "control", stack)
        self.log = stack.enter_context((folder / "services.log").open("w"))
        self.kafka = stack.enter_context(contextlib.closing(KafkaServer(folder / "kafka")))
        self.redis = self._new_redis()
        self.address = stack.enter_context(Proxy(self.redis.port))
        self.broker = Endpoints(self.kafka.url).open_broker()
        self.deployment = Deployment(f"redis://127.0.0.1:{self.address.port}")
        self.broker.create_topics(PARTITIONS)
        self.broker.create({ALERTS: {}}, PARTITIONS)
        self.workers = [self._start_worker() for _ in range(workers)]
        self.ingest = self._start_ingest()
        self.expected = self.failed_starts = 0
        self.since_copy: list[dict[str, list[Message]]] = []
        stack.callback(lambda: self._kill(self.ingest, *self.workers))

    def _new_redis(self) -> RedisServer:
        server = RedisServer(self.folder / f"redis{self.rng.getrandbits(32)}")
        return self.stack.enter_context(contextlib.closing(server))

    def _spawn(self, *arguments: Any) -> subprocess.Popen:
        # In a session of its own, or the kernel hangs up on a frozen process when the calling shell exits.
        return spawn(*arguments, "--broker", self.kafka.url, *_QUICK_SESSION, stderr=self.log, start_new_session=True)

    def _start_worker(self) -> subprocess.Popen:
        return self._spawn("worker", "--redis", f"redis://127.0.0.1:{self.address.port}", "--batch-size", 200)

    def _start_ingest(self) -> subprocess.Popen:
        return self._spawn("ingest", "--source", f"{self.kafka.url}/{ALERTS}")

    def _kill(self, *processes: subprocess.Popen) -> None:
        for process in processes:
            process.kill()
            process.wait()

    def _stored(self) -> int:
        return int(totals(self.deployment)["messages"])

    def _supervise(self) -> None:
        """A process that starts while a server is down exits, and is started again. No other stop is allowed."""
        dead = [process for process in (self.ingest, *self.workers) if process.poll() is not None]
        if not dead:
            return
        log = Path(self.log.name).read_text()
        causes = re.findall(r"(?m)^qsostream: (.*)", log)
        self.failed_starts += len(dead)
        if len(causes) < self.failed_starts or not all(cause.startswith("cannot reach") for cause in causes):
            sys.exit(f"{dead[0].args[3]} stopped by itself:\n{log[-2000:]}")
        self.workers = [self._start_worker() if worker in dead else worker for worker in self.workers]
        self.ingest = self._start_ingest() if self.ingest in dead else self.ingest

    def settle(self) -> None:
        def done() -> bool:
            self._supervise()
            bounds = self.broker.bounds(DETECTIONS)
            return self._stored() >= self.expected and has_reached(self.broker, self.deployment, bounds)

        try:
            wait_until(done, "the service to catch up", 120)
        except TimeoutError as error:
            sys.exit(f"{error}, at {self._stored()} of {self.expected}:\n{Path(self.log.name).read_text()[-20_000:]}")

    def feed(self, records: list[Message], alerts: list[Message]) -> bool:
        """Send messages and return at a random moment while they are being worked. True if some still are."""
        expected = self.control.feed(records, alerts)
        self.settle()
        before, self.expected = self.expected, expected
        self.since_copy.append({ALERTS: alerts, DETECTIONS: records})
        self.broker.send(self.since_copy[-1])
        wait_until(lambda: self._stored() > before, "work to begin")
        time.sleep(self.rng.uniform(0, 0.02))
        return self._stored() < expected or any(lags(self.broker, self.broker.bounds(DETECTIONS)))

    def kill_worker(self) -> None:
        self._kill(self.workers.pop(self.rng.randrange(len(self.workers))))
        self.workers.append(self._start_worker())

    def kill_ingest(self) -> None:
        self._kill(self.ingest)
        self.ingest = self._start_ingest()

    def freeze_worker(self) -> None:
        self.workers[0].send_signal(signal.SIGSTOP)
        time.sleep(8)  # past its session
        self.settle()
        self.workers[0].send_signal(signal.SIGCONT)

    def wipe_redis(self) -> None:
        self.deployment.connection.client.flushall()

    def lose_object_keys(self) -> None:
        client = self.deployment.connection.client
        keys = sorted(client.keys("*:o:*"))
        client.delete(*self.rng.sample(keys, 1 + len(keys) // 10))

    def restore_redis(self) -> None:
        """From the snapshot that the last such fault left, if any."""
        snapshot, live = self.folder / "older.rdb", self.redis.folder / "dump.rdb"
        self.deployment.connection.client.save()
        self.redis.close()
        newest = live.read_bytes()
        live.write_bytes(snapshot.read_bytes() if snapshot.exists() else newest)
        snapshot.write_bytes(newest)
        self.redis.start()

    def fail_over_redis(self) -> None:
        demoted, self.redis = self.redis, self._new_redis()
        self.address.target = self.redis.port
        Redis(port=demoted.port).replicaof("127.0.0.1", self.redis.port)
        self.deployment = Deployment(f"redis://127.0.0.1:{self.address.port}")
        self.settle()
        demoted.close()

    def send_poison(self) -> None:
        """A huge bad message, and one that names a schema which nobody has."""
        records = [(b"poison", self.rng.randbytes(999_000)), (b"poison", b"\0\0\0\0\7\0protobuf")]
        self.expected = self.control.feed(records, [])
        self.since_copy.append({ALERTS: records, DETECTIONS: records})
        self.broker.send(self.since_copy[-1])

    def remake_source_topic(self) -> None:
        self.settle()  # alerts that were never read would be really gone
        self.broker.cluster.admin.delete_topics([ALERTS])[ALERTS].result()
        wait_until(lambda: ALERTS not in self.broker.cluster.admin.list_topics(timeout=10).topics, "the deletion")
        self.broker = Endpoints(self.kafka.url).open_broker()
        self.broker.create({ALERTS: {}}, PARTITIONS)

    def _with_the_group_empty(self, change: Callable[[Any, str], Any]) -> None:
        for worker in self.workers:
            worker.terminate()
            worker.wait()

        def attempt() -> bool:
            # A new client, as an operator's tool would be: an old one remembers the cluster before it was restored.
            admin, group = Endpoints(self.kafka.url).open_broker().cluster.admin, self.broker.group_name(WORKERS)
            if refusal := change(admin, group)[group].exception():  # until the session of a killed member ends
                print(f"  {refusal}", flush=True)
                time.sleep(1)
            return not refusal

        wait_until(attempt, "an empty group")
        self.workers = [self._start_worker() for _ in self.workers]

    def expire_offsets_and_wipe_redis(self) -> None:
        def expire(admin: Any, group: str) -> Any:
            self.wipe_redis()
            return admin.delete_consumer_groups([group])

        self._with_the_group_empty(expire)

    def reset_offsets(self) -> None:
        starts = [TopicPartition(DETECTIONS, partition, 0) for partition in range(PARTITIONS)]
        self._with_the_group_empty(
            lambda admin, group: admin.alter_consumer_group_offsets([ConsumerGroupTopicPartitions(group, starts)])
        )

    def roll_model_back_and_forward(self) -> None:
        """And then lose both changes with an older Redis."""
        self.settle()
        self.deployment.connection.client.save()
        for model in (dataclasses.replace(default_model(), population=None), default_model()):
            _switch_model(self.control.broker, self.control.deployment, model)
            self.expected = self.control.feed([], [])
            _switch_model(self.broker, self.deployment, model)
            self.settle()
        self.redis.close()
        self.redis.start()

    def restart_kafka(self) -> None:
        self.kafka.close()
        self.kafka.start()

    def copy_kafka(self) -> None:
        self.settle()
        shutil.copytree(self.kafka.data, self.folder / "copy")
        self.since_copy.clear()

    def restore_kafka(self) -> None:
        """From the copy, after which the producers send again what it lacks."""
        self.kafka.close()
        shutil.rmtree(self.kafka.data)
        (self.folder / "copy").rename(self.kafka.data)
        self.kafka.start()
        self.broker = Endpoints(self.kafka.url).open_broker()
        wait_until(lambda: self.broker.bounds(DETECTIONS), "the topics")
        for outgoing in self.since_copy:
            self.broker.send(outgoing)
