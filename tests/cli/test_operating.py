import json
import signal
import subprocess
import urllib.request

import numpy as np

from qsostream.model.file import load_model
from qsostream.pipeline.status import totals
from qsostream.pipeline.topics import DETECTIONS
from qsostream.pipeline.worker import Worker, WorkerOptions
from qsostream.results.catalog import build_catalog
from servers import free_port, spawn, wait_until
from support import Memory, cli, message, on_folder, published, running, work


@on_folder
def test_a_worker_serves_metrics_logs_json_and_stops_on_sigterm(broker, broker_url, redis, namespace):
    port, where = free_port(), ("--broker", broker_url, "--redis", redis.url, "--namespace", namespace)
    broker.send({DETECTIONS: [message(), (b"k", b"junk")]})
    worker = spawn("worker", *where, "--metrics-port", port, stderr=subprocess.PIPE, text=True)
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def get(path):
        try:
            return direct.open(f"http://127.0.0.1:{port}/{path}").read().decode()
        except urllib.error.HTTPError as error:
            return error.code
        except OSError:
            return ""

    try:
        wait_until(lambda: "qsostream_messages_total 2.0" in get("metrics"), "the metrics")
        assert get("health") == "ok\n"
        status = json.loads(cli("status", *where, "--json", "--over", 0.01).stdout)
        assert (status["lag"], status["objects"], status["dead_letters"]) == ([0, 0], 1, 1)
        redis.close()
        wait_until(lambda: get("health") == 503, "the health check to fail")
    finally:
        worker.send_signal(signal.SIGTERM)
    lines = [json.loads(line) for line in worker.communicate(timeout=60)[1].splitlines()]
    assert worker.returncode == 0
    assert (lines[-1]["message"], lines[-1]["applied"]) == ("stopped", 1)


def test_dead_letters_are_sent_again_once_the_survey_is_known(
    broker, broker_url, deployment, redis, namespace, tmp_path
):
    broker.send({DETECTIONS: [message(survey="mine")]})
    work(broker, deployment)
    topics = ("--broker", broker_url, "--namespace", namespace)
    assert "unknown survey 'mine'" in cli("dead-letters", *topics).stdout
    cli("dead-letters", *topics, "--resend")
    (tmp_path / "mine.toml").write_text('name = "mine"\nlongitude = 0\nlatitude = 0\nbands = ["g"]')
    cli("worker", *topics, "--redis", redis.url, "--survey", tmp_path / "mine.toml", "--until-idle", 0)
    assert build_catalog(deployment)["survey"].tolist() == ["mine"]


def test_rescore_rolls_a_model_over_a_running_stream(
    broker, broker_url, deployment, redis, namespace, records, paper_model
):
    broker.send({DETECTIONS: records[:-20]})
    where = ("--broker", broker_url, "--redis", redis.url, "--namespace", namespace)
    new = load_model(paper_model)
    with running(Worker(broker, deployment, WorkerOptions())) as worker:
        wait_until(worker.caught_up, "the first messages")
        cli("rescore", "--model", paper_model, *where)
        broker.send({DETECTIONS: records[-20:]})
        wait_until(worker.caught_up, "the rest")
    rescored = [event for event in published(broker, ["classifications"]) if event["model_id"] == new.id]
    assert len(rescored) == 40 + 20
    assert len({event["object_id"] for event in rescored}) == 40
    expected = Memory(records)
    expected.engine.model = new
    np.testing.assert_array_equal(build_catalog(deployment)["qso_prob"], expected.catalog()["qso_prob"])
    work(broker, deployment, model=load_model(None))
    assert totals(deployment)["model"] == new.id  # restarting an old worker does not undo it
    cli("rescore", *where)  # with no worker running
    assert totals(deployment)["events"]["classifications"] == len(Memory(records).events["classifications"]) + 80
