import contextlib
import filecmp
import os
import pty
import shutil
import signal
import subprocess

import fastavro
import pandas as pd
import psutil
import pytest

import qsostream
from qsostream.errors import QsostreamError
from qsostream.pipeline.replay import stream
from qsostream.pipeline.state.embedded import embedded_redis
from qsostream.pipeline.topics import EVENT_TOPICS
from qsostream.surveys.inputs import read_inputs
from servers import spawn, wait_until
from support import Memory, cli, in_order, one_line_error


def events_in(run):
    """As any Avro tool would read them."""
    events = []
    for path in (path for topic in EVENT_TOPICS for path in (run / "topics" / topic).iterdir()):
        with path.open("rb") as file:
            events += fastavro.reader(file)
    return in_order(events)


def assert_same_run(run, expected):
    assert events_in(run) == events_in(expected)
    assert filecmp.cmp(run / "catalog.fits", expected / "catalog.fits", shallow=False)


def assert_all_end(processes):
    def gone(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.status() == psutil.STATUS_ZOMBIE
        return True

    assert len(processes) >= 3
    wait_until(lambda: all(map(gone, processes)), "the run's processes to end", 30)


def finish(process):
    try:
        return process.communicate(timeout=60)
    finally:
        process.kill()


def test_a_run_leaves_plain_avro_a_catalog_and_a_report(finished_run, records):
    assert events_in(finished_run) == Memory(records).sorted_events()
    assert len(qsostream.read_catalog(finished_run)) == 40
    assert (finished_run / "report.html").exists()


@pytest.mark.parametrize("everything", [False, True], ids=["the command alone", "its workers and server too"])
def test_a_killed_run_resumes_to_the_same_result(survey, finished_run, tmp_path, everything):
    process = spawn("run", survey, "--out", tmp_path, "--workers", 2, "--speed", 86400 * 500)
    wait_until(lambda: list(tmp_path.glob("topics/classifications/*.avro")), "the first events")
    children = psutil.Process(process.pid).children(recursive=True)
    for victim in [process, *children * everything]:
        with contextlib.suppress(psutil.NoSuchProcess):
            victim.kill()
    assert process.wait() == -signal.SIGKILL
    assert_all_end(children)
    assert "+ 0 repeats" in cli("run", survey, "--out", tmp_path).stdout
    assert_same_run(tmp_path, finished_run)


def test_a_live_run_can_be_looked_at_but_not_joined_and_ctrl_c_ends_it_cleanly(survey, tmp_path):
    process = spawn(
        "run",
        survey,
        "--out",
        tmp_path,
        "--workers",
        1,
        "--speed",
        1,
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job inherits it as ignored
    )
    wait_until(lambda: list(tmp_path.glob("topics/detections/*.avro")), "the first message")
    children = psutil.Process(process.pid).children(recursive=True)
    try:
        assert "Lag" in cli("status", "--run", tmp_path, "--over", 0.01).stdout
        assert "in use" in one_line_error("run", survey, "--out", tmp_path)
    finally:
        os.killpg(process.pid, signal.SIGINT)
    assert (finish(process)[1], process.returncode) == (b"qsostream: interrupted\n", 130)
    assert_all_end(children)


def test_new_input_is_added_and_old_input_changes_nothing(survey, finished_run, tmp_path):
    table = pd.read_csv(survey, dtype=str)
    for name, part in table.groupby(table["mjd"].astype(float) > 53_700.7):
        part.to_csv(tmp_path / f"{name}.csv", index=False)
    for name in ("False", "True", "True"):
        summary = cli("run", tmp_path / f"{name}.csv", "--out", tmp_path / "run", "--workers", 1)
    assert_same_run(tmp_path / "run", finished_run)
    assert "+ 0 repeats" in summary.stdout
    assert summary.stderr == ""


def test_real_servers_give_the_same_catalog(survey, finished_run, kafka_url, redis, namespace, tmp_path):
    cli("run", survey, "--out", tmp_path, "--broker", kafka_url, "--redis", redis.url, "--namespace", namespace)
    assert filecmp.cmp(tmp_path / "catalog.fits", finished_run / "catalog.fits", shallow=False)
    assert "Lag           0" in cli("status", "--run", tmp_path, "--over", 0.01).stdout
    assert "another --namespace" in one_line_error("run", survey, "--out", tmp_path, "--namespace", "other")


def test_foreign_files_in_a_folder_topic_are_read_or_become_dead_letters(survey, finished_run, tmp_path):
    shutil.copytree(finished_run, tmp_path / "run")
    topic = tmp_path / "run/topics/detections"
    with next(topic.iterdir()).open("rb") as ours, (topic / "theirs.avro").open("wb") as theirs:
        reader = fastavro.reader(ours)
        fastavro.writer(theirs, reader.writer_schema, [next(reader) | {"object_id": "newcomer"}], "deflate")
    (topic / "junk.avro").write_bytes(b"not Avro at all")
    summary = cli("run", survey, survey.with_suffix(".truth.csv"), "--out", tmp_path / "run", "--workers", 1).stdout
    assert "1 dead letters" in summary
    assert "newcomer" in list(qsostream.read_catalog(tmp_path / "run")["id"])
    letters = qsostream.subscribe("dead-letters", tmp_path / "run", from_start=True, until_idle=0)
    assert [letter.value for letter in letters] == [b"not Avro at all"]


def test_progress_shows_on_a_terminal(survey, tmp_path):
    ours, theirs = pty.openpty()
    terminal = {"stderr": theirs, "stdout": subprocess.DEVNULL, "env": os.environ | {"TERM": "xterm"}}
    process = spawn("replay", survey, "--broker", tmp_path, **terminal)
    os.close(theirs)
    shown = b""
    with contextlib.suppress(OSError):
        while chunk := os.read(ours, 4096):
            shown += chunk
    assert process.wait() == 0
    assert b"Publishing" in shown


def test_speed_spaces_messages_by_observing_time(survey, monkeypatch):
    clock = [0.0]
    fake = {"monotonic": lambda: clock[0], "sleep": lambda _: clock.__setitem__(0, clock[0] + 1)}
    monkeypatch.setattr("qsostream.pipeline.replay.time", type("Clock", (), fake))
    sent = [(clock[0], time) for batch in stream(read_inputs([survey]), speed=86400 * 100) for time in batch.newest()]
    due = [(time - sent[0][1]) / 100 + 0.5 for _, time in sent]
    assert [when for when, _ in sent] == pytest.approx(due, abs=0.5001)


def test_a_state_that_cannot_be_saved_fails_the_command(tmp_path):
    def use():
        with embedded_redis(tmp_path, writable=True):
            (tmp_path / "dump.rdb").mkdir()  # which fails the save as a full disk does

    with pytest.raises(QsostreamError, match="the state could not be saved"):
        use()
