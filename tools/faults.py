"""Deal seeded faults to a running service, and compare what it publishes with an undisturbed run.

    python tools/faults.py stripe82 [--objects 100 --faults 200 --workers 2 --seed 1 --no-restarts]

The input is the given light curves, and invented ZTF alerts through `ingest`. It starts a Kafka and a Redis of its
own, and exits with 1 unless nothing was lost, doubled or changed. --no-restarts keeps to the quick faults.
"""

import argparse
import contextlib
import itertools
import random
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

from fault_trial import Trial
from qsostream.pipeline.brokers.interface import Broker
from qsostream.pipeline.engine import OUTCOMES
from qsostream.pipeline.messages import encode_detections
from qsostream.pipeline.state.deployment import Deployment
from qsostream.pipeline.status import totals
from qsostream.pipeline.subscription import read_topic
from qsostream.pipeline.topics import EVENT_TOPICS, Message
from qsostream.results.catalog import build_catalog
from qsostream.results.catalog_files import write_catalog
from qsostream.surveys.inputs import read_inputs

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from invented_alerts import ZTF, container, ztf_candidate

# How often each comes, in a round of the quick ones and in a round of all.
QUICK = {"kill_worker": 1, "kill_ingest": 1, "wipe_redis": 1, "lose_object_keys": 1, "send_poison": 1}
QUICK |= {"restore_redis": 1}
ALL = {"kill_worker": 8, "kill_ingest": 5, "wipe_redis": 7, "lose_object_keys": 6, "send_poison": 3}
ALL |= {"restore_redis": 8, "fail_over_redis": 3, "remake_source_topic": 3, "freeze_worker": 1, "reset_offsets": 1}
ALL |= {"expire_offsets_and_wipe_redis": 2, "roll_model_back_and_forward": 1, "restart_kafka": 1, "restore_kafka": 1}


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


def invent_alert(name: str, rng: random.Random) -> Message:
    """One alert with enough history to be scored."""
    where = {"ra": rng.uniform(120, 240), "dec": rng.uniform(20, 40)}
    nights = [ztf_candidate(jd=2_460_000.8 + 2 * k, magpsf=rng.gauss(20, 0.3), **where) for k in range(14)]
    return name.encode(), container(ZTF, {"objectId": name, "candidate": nights[-1], "prv_candidates": nights[:-1]})


def main(path: Path, objects: int, faults: int, workers: int, seed: int, no_restarts: bool) -> bool:
    rng = random.Random(seed)
    records = read_records(path, objects, rng)
    dealt = list(itertools.islice(itertools.cycle(Counter(QUICK if no_restarts else ALL).elements()), faults))
    rng.shuffle(dealt)
    edges = np.linspace(0, len(records), faults + 1).astype(int)
    in_flight = 0
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        trial = Trial(folder, workers, rng, stack)
        for fault, start, stop in zip(dealt, edges, edges[1:], strict=False):
            if fault == "restore_kafka":
                trial.copy_kafka()
            in_flight += trial.feed(records[start:stop], [invent_alert(f"ZTF{start}-{k}", rng) for k in range(8)])
            print(f"{fault} after {trial.expected:,} messages", flush=True)
            getattr(trial, fault)()
        trial.feed([], [invent_alert("ZTF-last", rng)])
        trial.settle()
        expected, expected_catalog = outcome(trial.control.broker, trial.control.deployment, folder / "control.fits")
        seen, catalog = outcome(trial.broker, trial.deployment, folder / "trial.fits")
        counts = totals(trial.deployment)
    lost, doubled = (expected - seen).total(), (seen - expected).total()
    balanced = trial.expected == counts["messages"] == sum(counts[name] for name in OUTCOMES)
    print(f"{faults} faults, {in_flight} with work in flight:", dict(Counter(dealt)))
    print(f"{trial.expected:,} messages and {expected.total():,} events: {lost} lost, {doubled} doubled")
    print("catalog", "identical" if catalog == expected_catalog else "DIFFERENT")
    print(f"{trial.failed_starts} processes were started while a server was down, and so started again")
    print("counts", "add up" if balanced else "WRONG")
    return bool(expected) and not lost and not doubled and catalog == expected_catalog and balanced


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("path", type=Path)
    for option, default in (("--objects", 100), ("--faults", 200), ("--workers", 2), ("--seed", 1)):
        parser.add_argument(option, type=int, default=default)
    parser.add_argument("--no-restarts", action="store_true")
    sys.exit(not main(**vars(parser.parse_args())))
