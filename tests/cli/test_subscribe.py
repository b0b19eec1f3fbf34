import json
import subprocess

import pytest

import qsostream
from qsostream.pipeline.subscription import Filters
from servers import spawn
from support import cli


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
    assert filters.admit(event | {"qso_prob": 0.95, "z_phot": 0.5})
    assert not filters.admit(event | {"qso_prob": 0.95, "z_phot": None})


def test_a_closed_pipe_is_quiet(finished_run):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    process = spawn("subscribe", "classifications", "--run", finished_run, "--from-start", **pipes)
    process.stdout.readline()
    process.stdout.close()
    assert (process.stderr.read(), process.wait(60)) == (b"", 0)
