"""Times the live page's replies with 100,000 objects. Part of tools/benchmark.py."""

import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import requests

from qsostream.pipeline.endpoints import Endpoints
from qsostream.pipeline.messages import encode_detections
from qsostream.pipeline.state.deployment import Deployment
from qsostream.pipeline.status import totals
from qsostream.pipeline.topics import DETECTIONS
from qsostream.pipeline.worker import Worker, WorkerOptions
from qsostream.science.curves import Curves
from qsostream.science.points import MAG_STEPS
from qsostream.surveys.detections import MEASUREMENT, Detections, blank
from qsostream.surveys.inputs import read_inputs
from qsostream.surveys.light_curves import LightCurves, collect
from servers import RedisServer, free_port, is_listening, spawn, wait_until

OBJECTS = 100_000


def _fill(survey: Path, topics: Path, redis: RedisServer) -> int:
    """With copies of some simulated objects' first 14 visits, each as one message under an id of its own."""
    broker, deployment = Endpoints(str(topics)).open_broker(), Deployment(redis.url)
    worker = Worker(broker, deployment, WorkerOptions(catch_up=True))
    objects = collect(read_inputs([survey]))
    for copy in range(OBJECTS // len(objects) + 1):
        broker.send({DETECTIONS: encode_detections(_first_visits(objects, copy))})
    worker.run(until_idle=0)
    return int(totals(deployment)["objects"])


def _first_visits(objects: LightCurves, copy: int) -> Detections:
    curves = objects.curves
    curves = curves.where(curves.points["mjd"] < curves.points["mjd"][curves.starts[:-1] + 14][curves.owners])
    data = blank(MEASUREMENT, len(curves.points))
    for name, values in (("mag", curves.points["mag"] / MAG_STEPS), ("mag_err", curves.points["err"])):
        data[name] = values
    data["mjd"], data["band"], data["airmass"] = curves.points["mjd"], curves.points["band"], 1.2
    headers = objects.headers.copy()
    headers["dec"] += 0.01 * copy
    ids = [f"{name}-{copy}" for name in objects.ids]
    return Detections(ids, ["sdss"] * len(ids), headers, Curves(data, curves.starts))


def replies(survey: Path, folder: Path, redis: RedisServer) -> Iterator[str]:
    count = _fill(survey, folder / "page", redis)
    address = f"http://127.0.0.1:{(port := free_port())}"
    server = spawn(
        "serve", "--broker", folder / "page", "--redis", redis.url, "--port", port, stdout=subprocess.DEVNULL
    )
    try:
        start = time.perf_counter()
        wait_until(lambda: is_listening(port), "the page")
        wait_until(lambda: requests.get(f"{address}/api/objects?show=all").json().get("total") == count, "the table")
        yield f"the page loads {count:,} objects in {time.perf_counter() - start:.0f} s"
        name = requests.get(f"{address}/api/objects").json()["objects"][0]["id"]
        for path in (
            *("api/objects?show=all", "api/objects?show=all&sort=id", "api/objects?q=123", "api/objects?q=10+0+3600"),
            *("scs?RA=10&DEC=0&SR=1", f"api/objects/{name}", f"api/explanations/{name}", f"api/figures/{name}"),
        ):
            replies = [requests.get(f"{address}/{path}") for _ in range(5)]
            for reply in replies:
                reply.raise_for_status()
            yield f"{path}: at most {max(reply.elapsed.total_seconds() for reply in replies):.2f} s"
    finally:
        server.terminate()
        server.wait()
