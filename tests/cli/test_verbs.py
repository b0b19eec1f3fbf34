import json
import os
import signal
import subprocess
import sys
import urllib.request

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table
from click.testing import CliRunner

import qsostream
from qsostream.cli.main import qsostream as group
from qsostream.model.file import load_model
from qsostream.pipeline.status import totals
from qsostream.pipeline.subscription import Filters
from qsostream.pipeline.topics import DETECTIONS
from qsostream.pipeline.worker import Worker, WorkerOptions
from qsostream.results.catalog import build_catalog
from servers import free_port, spawn, wait_until
from support import Memory, cli, message, one_line_error, published, running, work

on_folder = pytest.mark.parametrize("broker_url", ["folder"], indirect=True)


@pytest.mark.parametrize("verb", group.list_commands(None))
def test_every_verb_has_an_example(verb):
    assert f"Example:\n    qsostream {verb}" in CliRunner().invoke(group, [verb, "--help"]).output


def test_help_loads_nothing_heavy():
    code = "import sys; from qsostream.cli.main import *; qsostream(['-h'], standalone_mode=False); "
    code += "print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).endswith("False\n")


def test_bad_input_gets_one_line(survey, tmp_path):
    closed = f"127.0.0.1:{free_port()}"
    assert "nowhere.csv: no such file" in one_line_error("run", "nowhere.csv", "--out", tmp_path / "run")
    assert not (tmp_path / "run").exists()
    error = one_line_error("worker", "--broker", tmp_path, "--redis", f"redis://:hunter2@{closed}")
    assert f"cannot reach Redis at redis://{closed}" in error and "hunter2" not in error
    assert f"cannot reach Kafka at kafka://{closed}" in one_line_error(
        "replay", survey, "--broker", f"kafka://{closed}"
    )
    assert "put kafka:// before it" in one_line_error("replay", survey, "--broker", closed)
    assert "not the folder of a run" in one_line_error("show", "a", "--run", tmp_path)
    assert "must end in" in one_line_error("catalog", "--run", tmp_path, "--out", "c.xlsx")
    assert "Missing option '--out'" in one_line_error("run", survey, status=2)


def test_flags_beat_variables_which_beat_the_file(finished_run, tmp_path):
    (tmp_path / "s.toml").write_text(
        f'run = "{finished_run}"\nuntil-idle = 0\n[subscribe]\nfrom_start = true\nmin_z = 99\n'
    )

    def count(*flags, **variables):
        lines = cli(
            "subscribe", "photoz", *flags, env=os.environ | {"QSOSTREAM_CONFIG": str(tmp_path / "s.toml")} | variables
        ).stdout
        return len(lines.splitlines())

    assert 0 == count() < count("--min-z", 2, QSOSTREAM_MIN_Z="0") < count(QSOSTREAM_MIN_Z="0")
    (tmp_path / "s.toml").write_text('brokre = "x"')
    assert "did you mean 'broker'" in one_line_error("status", "--config", tmp_path / "s.toml")


def test_subscribe_gives_the_same_events_as_a_feed_as_json_and_in_python(finished_run):
    where = ("subscribe", "candidates", "--run", finished_run, "--from-start", "--until-idle", 0)
    typed = list(qsostream.subscribe("candidates", finished_run, from_start=True, until_idle=0))
    lines = [json.loads(line, parse_constant=pytest.fail) for line in cli(*where, "--json").stdout.splitlines()]
    assert [line["event_id"] for line in lines] == [event.event_id for event in typed] != []
    assert isinstance(typed[0], qsostream.Candidate)
    near = cli(*where, "--cone", typed[0].ra - 360, typed[0].dec, 0.001).stdout.splitlines()
    assert near and all(typed[0].object_id in line and "simulated" in line for line in near)


def test_filters_let_retractions_through():
    event = {"ra": 1.0, "dec": 0.0, "qso_prob": 0.2, "z_phot": 1.0}
    filters = Filters(min_prob=0.9, max_z=0.5)
    assert not filters.admit(event) and filters.admit(event | {"status": "retracted"})
    assert filters.admit(event | {"qso_prob": 0.95, "z_phot": 0.5}) and not filters.admit(
        event | {"qso_prob": 0.95, "z_phot": None}
    )


def test_a_subscriber_from_now_sees_only_what_follows(broker, broker_url, namespace, deployment):
    visits = [message("a", [(54_300.3 + k, "g", 19.0)]) for k in range(12)]
    broker.send({DETECTIONS: visits[:11]})
    work(broker, deployment)
    events = qsostream.subscribe("classifications", broker_url, namespace=namespace, until_idle=0.5)
    broker.send({DETECTIONS: visits[11:]})
    work(broker, deployment)
    assert [event.n_g for event in events] == [12]


def test_a_closed_pipe_is_quiet(finished_run):
    process = spawn(
        "subscribe",
        "classifications",
        "--run",
        finished_run,
        "--from-start",
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )
    process.stdout.readline()
    process.stdout.close()
    assert (process.stderr.read(), process.wait(60)) == (b"", 0)


def test_show_explains_an_object_by_id_or_position(finished_run, tmp_path):
    row = next(row for row in qsostream.read_catalog(finished_run) if row["candidate_label"])
    shown = cli("show", "--at", row["ra"], row["dec"], "--run", finished_run, "--plot", tmp_path / "o.png").stdout
    assert f"{row['id']}\nQuasar candidate: probability {row['qso_prob']:.3f}" in shown and "(simulated)" in shown
    assert (tmp_path / "o.png").read_bytes().startswith(b"\x89PNG")
    assert "no object has the id 'x'" in one_line_error("show", "x", "--run", finished_run)


@on_folder
def test_show_says_why_there_is_no_verdict(broker, deployment, redis, namespace, tmp_path):
    broker.send({DETECTIONS: [message("$\\x\x1b", [(54_300.3 + k, "g", 19.0 + (k == 5)) for k in range(10)])]})
    work(broker, deployment)
    shown = cli("show", "$\\x\x1b", "--redis", redis.url, "--namespace", namespace, "--plot", tmp_path / "o.svg").stdout
    assert "needs 10 good epochs in g or r, and has 9 in g" in shown and "1 outlier" in shown and "\x1b" not in shown


@pytest.mark.parametrize("convert", [pd.DataFrame, Table.from_pandas])
def test_classify_gives_what_the_stream_gives(survey, finished_run, convert):
    table, row = pd.read_csv(survey), qsostream.read_catalog(finished_run)[3]
    own = table[table["object_id"] == row["id"]].drop(columns=["object_id", "ra", "dec"])
    verdict = qsostream.classify(convert(own), ra=row["ra"], dec=row["dec"])
    assert (verdict.qso_prob, verdict.z_phot, verdict.row["A_g"]) == (row["qso_prob"], row["z_phot"], row["A_g"])
    with pytest.raises(qsostream.QsostreamError, match="holds 40 objects"):
        qsostream.classify(convert(table))


@on_folder
def test_a_worker_serves_metrics_logs_json_and_stops_on_sigterm(broker, broker_url, redis, namespace):
    port, places = free_port(), ("--broker", broker_url, "--redis", redis.url, "--namespace", namespace)
    broker.send({DETECTIONS: [message(), (b"k", b"junk")]})
    worker = spawn("worker", *places, "--metrics-port", port, stderr=subprocess.PIPE, text=True)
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
        status = json.loads(cli("status", *places, "--json", "--over", 0.01).stdout)
        assert (status["lag"], status["objects"], status["dead_letters"]) == ([0, 0], 1, 1)
        redis.close()
        wait_until(lambda: get("health") == 503, "the health check to fail")
    finally:
        worker.send_signal(signal.SIGTERM)
    lines = [json.loads(line) for line in worker.communicate(timeout=60)[1].splitlines()]
    assert worker.returncode == 0 and (lines[-1]["message"], lines[-1]["applied"]) == ("stopped", 1)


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
    places = ("--broker", broker_url, "--redis", redis.url, "--namespace", namespace)
    new = load_model(paper_model)
    with running(Worker(broker, deployment, WorkerOptions())) as worker:
        wait_until(worker.caught_up, "the first messages")
        cli("rescore", "--model", paper_model, *places)
        broker.send({DETECTIONS: records[-20:]})
        wait_until(worker.caught_up, "the rest")
    rescored = [event for event in published(broker, ["classifications"]) if event["model_id"] == new.id]
    assert len(rescored) == 40 + 20 and len({event["object_id"] for event in rescored}) == 40
    expected = Memory(records)
    expected.engine.model = new
    np.testing.assert_array_equal(build_catalog(deployment)["qso_prob"], expected.catalog()["qso_prob"])
    work(broker, deployment, model=load_model(None))
    assert totals(deployment)["model"] == new.id  # restarting an old worker does not undo it
    cli("rescore", *places)  # with no worker running
    assert totals(deployment)["events"]["classifications"] == len(Memory(records).events["classifications"]) + 80
