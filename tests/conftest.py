import contextlib
import os
import shutil
import subprocess
import uuid
from pathlib import Path

import pytest
from hypothesis import settings

from qsostream.pipeline.endpoints import Endpoints
from qsostream.pipeline.state.deployment import Deployment
from servers import KAFKA_TOOL, RedisServer
from support import cli, need, records_of

settings.register_profile("quick", max_examples=60, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """The real light curves, catalogs and alerts, which are not part of the project."""
    folder = Path(os.environ.get("QSOSTREAM_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    need(folder.is_dir(), "no real data at ../shared/data or QSOSTREAM_TEST_DATA")
    return folder


@pytest.fixture(scope="session")
def kafka_url():
    found = subprocess.run([KAFKA_TOOL, "url"], capture_output=True, text=True)
    need(found.returncode == 0, "Kafka is not running; start it with tools/kafka start")
    return found.stdout.strip()


@pytest.fixture
def redis(tmp_path):
    with contextlib.closing(RedisServer(tmp_path / "redis")) as server:
        yield server


@pytest.fixture
def namespace():
    return "test-" + uuid.uuid4().hex[:8]


@pytest.fixture(params=["folder", "kafka"])
def broker_url(request, tmp_path):
    return request.getfixturevalue("kafka_url") if request.param == "kafka" else str(tmp_path / "broker")


@pytest.fixture
def broker(broker_url, namespace):
    broker = Endpoints(broker_url, namespace=namespace).open_broker()
    broker.create_topics(2)
    return broker


@pytest.fixture
def deployment(redis, namespace):
    return Deployment(redis.url, namespace)


@pytest.fixture(scope="session")
def survey(tmp_path_factory):
    """A simulated survey of 40 objects, half of them quasars. Its truth is beside it."""
    path = tmp_path_factory.mktemp("survey") / "simulated.csv"
    cli("simulate", "--objects", 40, "--quasar-share", 0.5, "--seed", 3, "--out", path)
    return path


@pytest.fixture(scope="session")
def records(survey):
    return records_of(survey)


@pytest.fixture(scope="session")
def finished_run(survey, tmp_path_factory):
    """Tests must not change it."""
    folder = tmp_path_factory.mktemp("finished") / "run"
    cli("run", survey, survey.with_suffix(".truth.csv"), "--out", folder, "--workers", 1)
    return folder


@pytest.fixture(scope="session")
def labelled(tmp_path_factory):
    """A larger simulated survey, and its truth."""
    path = tmp_path_factory.mktemp("labelled") / "training.parquet"
    cli("simulate", "--objects", 700, "--quasar-share", 0.5, "--seed", 4, "--out", path)
    return path, path.with_suffix(".truth.csv")


@pytest.fixture(scope="session")
def paper_model(labelled):
    path = labelled[0].with_name("paper.npz")
    cli("train", *labelled, "--recipe", "paper", "--holdout", 0.3, "--out", path)
    return path


@pytest.fixture(scope="session")
def browser_path():
    found = shutil.which("chromium") or shutil.which("chromium-browser")
    need(found, "Chromium is not on the PATH")
    return found


def pytest_collection_modifyitems(items):
    """The long tests go first, so that no process is left with them at the end."""
    items.sort(key=lambda item: not item.get_closest_marker("long"))
