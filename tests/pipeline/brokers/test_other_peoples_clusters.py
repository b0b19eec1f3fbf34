"""Topics that someone else made, the least rights that docs/operate.md lists, and refusals that must be loud."""

import contextlib
import random
import re
from pathlib import Path

import pytest
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    ConfigResource,
    ResourcePatternType,
    ResourceType,
    ScramCredentialInfo,
    ScramMechanism,
    UserScramCredentialUpsertion,
)

import qsostream
from invented_alerts import RUBIN, container, rubin_alert
from qsostream.errors import QsostreamError
from qsostream.pipeline.brokers.interface import WORKERS
from qsostream.pipeline.brokers.kafka_client import Cluster
from qsostream.pipeline.endpoints import Endpoints
from qsostream.pipeline.ingest import Ingest
from qsostream.pipeline.state.deployment import Deployment
from qsostream.pipeline.status import status
from qsostream.pipeline.topics import CHECKPOINTS, DEAD_LETTERS, DETECTIONS, TOPICS
from qsostream.results.catalog import build_catalog
from qsostream.surveys.alerts.reader import AlertReader
from qsostream.surveys.alerts.schemas import AlertSchemas
from servers import wait_until
from support import Memory, assert_same_catalog, message, on_kafka, published, work

MANUAL = (Path(__file__).parents[3] / "docs/operate.md").read_text("utf-8")


@pytest.fixture
def owner(kafka_url, namespace):
    return Endpoints(kafka_url, namespace=namespace).open_broker()


def guest(owner, kafka_url, namespace, without=()):
    """The URL of a user who has the manual's rights on the namespace, and no others."""
    admin = owner.cluster.admin
    credential = UserScramCredentialUpsertion(
        namespace, ScramCredentialInfo(ScramMechanism.SCRAM_SHA_512, 4096), b"test-only"
    )
    admin.alter_user_scram_credentials([credential])[namespace].result()
    kinds = {"Topic": ResourceType.TOPIC, "Group": ResourceType.GROUP, "TransactionalId": ResourceType.TRANSACTIONAL_ID}
    rights = [
        AclBinding(
            kinds[kind],
            prefix.replace("NS", namespace),
            ResourcePatternType.PREFIXED,
            f"User:{namespace}",
            "*",
            AclOperation[re.sub(r"\B([A-Z])", r"_\1", operation).upper()],
            AclPermissionType.ALLOW,
        )
        for kind, prefix, operations in re.findall(
            r"(?m)^\| (Topic|Group|TransactionalId) \| `(.*)` \| (.*) \|$", MANUAL
        )
        for operation in operations.split(", ")
        if (kind, operation) not in without
    ]
    for request in admin.create_acls(rights).values():
        request.result()
    url = f"kafka://{namespace}:test-only@127.0.0.1:{int(kafka_url.rpartition(':')[2]) + 1}"

    def can_log_in():
        with contextlib.suppress(QsostreamError):
            return Cluster(url, {})

    wait_until(can_log_in, "the new user")
    return url


def make(owner, namespace, topics, **settings):
    settings = {"max.message.bytes": 1_000_000, "retention.ms": -1} | settings
    owner.create({f"{namespace}.{topic}": settings for topic in topics}, 2)


@pytest.mark.parametrize("topics", [(*TOPICS, CHECKPOINTS), TOPICS], ids=["every topic", "no checkpoints"])
def test_the_least_rights_on_small_topics_are_enough(owner, kafka_url, namespace, redis, deployment, records, topics):
    make(owner, namespace, [*topics, "alerts"])
    url = guest(owner, kafka_url, namespace)
    rules = re.search(r"ACL SETUSER qsostream (.*?)\n```", MANUAL, re.DOTALL)[1].replace("NS", namespace).split()
    deployment.connection.client.execute_command("ACL", "SETUSER", "qsostream", *rules)
    limited = Deployment(redis.url.replace("//", "//qsostream:PASSWORD@"), namespace)
    broker = Endpoints(url, namespace=namespace).open_broker()
    broker.send({DETECTIONS: [*records[:1000], (b"k", random.Random(0).randbytes(999_800))]})
    work(broker, limited, expire_seconds=1000)
    group = broker.group_name(WORKERS)
    owner.cluster.admin.delete_consumer_groups([group])[group].result()
    deployment.connection.client.delete(*deployment.connection.client.keys("*:o:*"))
    broker.send({DETECTIONS: records[1000:]})
    work(broker, limited)
    assert published(broker) == Memory(records).sorted_events()
    assert_same_catalog(build_catalog(limited), Memory(records).catalog())
    assert status(limited, broker, 0.01)["behind"] == []
    (letter,) = qsostream.subscribe(DEAD_LETTERS, url, namespace=namespace, from_start=True, until_idle=0, group="me")
    assert 990_000 < len(letter.value) < letter.size
    owner.send({f"{namespace}.alerts": [(None, container(RUBIN, rubin_alert()))]})
    ingest = Ingest(
        broker.cluster, f"{namespace}.alerts", f"{namespace}.qsostream.in", broker, AlertReader(AlertSchemas()), None
    )
    ingest.run(until_idle=0)
    assert ingest.counts["detections"] == 1


def test_a_missing_topic_that_may_not_be_made_is_named(owner, kafka_url, namespace, deployment):
    make(owner, namespace, [DETECTIONS])
    with pytest.raises(QsostreamError, match=r"classifications, .* is missing, and cannot be created"):
        work(Endpoints(guest(owner, kafka_url, namespace), namespace=namespace).open_broker(), deployment)


def test_a_compacted_detections_topic_is_refused(owner, namespace, deployment):
    make(owner, namespace, [DETECTIONS], **{"cleanup.policy": "compact"})
    with pytest.raises(QsostreamError, match="is compacted"):
        work(owner, deployment)


@on_kafka
def test_the_topics_that_we_make_have_their_settings(broker, namespace):
    (answer,) = broker.cluster.admin.describe_configs([ConfigResource("topic", f"{namespace}.{DETECTIONS}")]).values()
    assert {"cleanup.policy", "retention.ms", "min.insync.replicas"} <= {
        name for name, entry in answer.result().items() if entry.source == 1
    }


def test_a_refused_join_stops_the_worker_with_its_cause(kafka_url, namespace, deployment):
    with pytest.raises(QsostreamError, match=r"session\.timeout\.ms"):
        work(
            Endpoints(kafka_url, namespace=namespace, kafka_options={"session.timeout.ms": "3000"}).open_broker(),
            deployment,
        )


@on_kafka
def test_a_group_with_another_assignor_stops_the_worker(broker, namespace, deployment):
    other = broker.cluster.consumer(broker.group_name(WORKERS), {"partition.assignment.strategy": "range"})
    with contextlib.closing(other):
        other.subscribe([f"{namespace}.{DETECTIONS}"])
        wait_until(lambda: other.poll(0.1) or other.assignment(), "the other consumer")
        with pytest.raises(QsostreamError, match="another assignor"):
            work(broker, deployment)


def test_a_static_member_does_not_fence_itself(kafka_url, namespace, deployment):
    broker = Endpoints(kafka_url, namespace=namespace, kafka_options={"group.instance.id": "one"}).open_broker()
    broker.create_topics(1)
    broker.send({DETECTIONS: [message()]})
    work(broker, deployment)
    assert deployment.find("a").ids == ["a"]


@on_kafka
def test_a_forbidden_topic_is_not_an_idle_one(broker, kafka_url, namespace):
    url = guest(broker, kafka_url, namespace, without=[("Topic", "Read"), ("Topic", "Write")])
    with pytest.raises(QsostreamError, match=r"(?i)authoriz"):
        list(qsostream.subscribe("candidates", url, namespace=namespace, from_start=True, until_idle=0.2))
