import dataclasses
import importlib
import os
import time
from pathlib import Path
from typing import TYPE_CHECKING

import click

from qsostream.cli import options
from qsostream.cli.terminal import (
    Steps,
    catalog_facts,
    counted,
    event_counts,
    layout_lines,
    message_sum,
    print_facts,
    steps,
)
from qsostream.process import prepare_workers

if TYPE_CHECKING:
    from qsostream.pipeline.brokers.interface import Broker
    from qsostream.pipeline.endpoints import Endpoints
    from qsostream.pipeline.pool import WorkerPool
    from qsostream.pipeline.state.deployment import Deployment
    from qsostream.pipeline.worker import WorkerOptions
    from qsostream.results.run_folder import RunFolder
    from qsostream.surveys.context import SkyContext
    from qsostream.surveys.external import ExternalTables
    from qsostream.surveys.timeline import Timeline

_LARGEST_BATCH = 8000


@dataclasses.dataclass
class _Run:
    folder: "RunFolder"
    broker: "Broker"
    deployment: "Deployment"
    progress: Steps

    def read(self, inputs: tuple[Path, ...], reading: options.Reading) -> tuple["Timeline", str]:
        """With the digest by which this input is known again."""
        from qsostream.formats.tally import Tally
        from qsostream.results.run_folder import input_digest

        digest = input_digest(inputs, reading.fingerprint())
        with self.folder.rejections(digest) as ledger:
            timeline = reading.read(inputs, self.progress, Tally(ledger), self.folder.joined())
        self.folder.record(digest, inputs, timeline)
        return timeline, digest

    def replay(
        self, timeline: "Timeline", digest: str, context: "SkyContext | None", speed: float | None, pool: "WorkerPool"
    ) -> None:
        """The count of messages sent is committed with them, so an interrupted replay goes on where it was."""
        from qsostream.pipeline.messages import encode_detections
        from qsostream.pipeline.replay import stream
        from qsostream.pipeline.topics import DETECTIONS

        publisher = self.broker.publisher(f"replay.{digest}", 0)
        self.progress.begin("Replaying", timeline.measurement_count)
        for detections in stream(timeline, speed, context, skip=publisher.committed or 0):
            publisher.commit({DETECTIONS: encode_detections(detections)}, (publisher.committed or 0) + len(detections))
            self.progress.advance(len(detections.measurements.points))
            pool.check()
        publisher.close()

    def work(self, pool: "WorkerPool") -> None:
        from qsostream.pipeline.topics import DETECTIONS
        from qsostream.results.catalog import load_kernels

        total = sum(map(len, self.broker.bounds(DETECTIONS)))
        self.progress.begin("Classifying", total)
        # There is only waiting to do, so load what the export needs. On a first run this also
        # compiles the scoring kernels, while the workers compile the fits.
        load_kernels(self.deployment.model())
        for slow_module in ("astropy.table", "astropy.io.fits", "scipy.spatial", "qsostream.results.report"):
            importlib.import_module(slow_module)
        pool.wait(self.broker, self.deployment, lambda lag: self.progress.reach(total - lag))

    def export(self, external: "ExternalTables") -> dict[str, str]:
        from qsostream.pipeline.status import totals
        from qsostream.results.catalog import build_catalog
        from qsostream.results.catalog_files import write_catalog
        from qsostream.results.run_folder import write_report

        counts, path = totals(self.deployment), self.folder.path
        self.progress.begin("Writing the catalog and report", counts["objects"])
        catalog = build_catalog(self.deployment, external, on_rows=self.progress.advance)
        write_catalog(catalog, path / "catalog.fits")
        write_report(path / "report.html", catalog, self.deployment, self.broker, self.folder)
        inputs = self.folder.input_summary()
        facts = {"Read as": layout_lines(inputs["layouts"])} if inputs["layouts"] else {}
        if advice := self.deployment.model().upgrade_advice:
            facts["Upgrade"] = advice
        return (
            facts
            | catalog_facts(catalog)
            | {
                "Messages": message_sum(counts),
                "Events": event_counts(counts),
                "Left out": counted(inputs["left_out"]),
                "Catalog": str(path / "catalog.fits"),
                "Report": str(path / "report.html"),
            }
        )


def run_pipeline(
    inputs: tuple[Path, ...],
    out: Path,
    workers: int | None,
    settings: "WorkerOptions",
    endpoints: "Endpoints",
    reading: options.Reading,
    external: "ExternalTables",
    speed: float | None = None,
) -> None:
    prepare_workers()
    from qsostream.formats.sources import list_files
    from qsostream.pipeline.editions import keep_model
    from qsostream.pipeline.pool import request_rescores, start_workers
    from qsostream.pipeline.worker import prepare
    from qsostream.results.run_folder import RunFolder

    started, folder = time.monotonic(), RunFolder(out)
    for path in inputs:
        list_files(path)  # a missing input fails before a folder is made
    endpoints = folder.open_for(endpoints)
    with endpoints.redis_url(writable=True, alone=True) as url, steps() as progress:
        endpoints = dataclasses.replace(endpoints, redis=url, run=None)
        with endpoints.open_deployment() as deployment:
            run = _Run(folder, endpoints.open_broker(), deployment, progress)
            before = deployment.settings().get("model")
            prepare(run.broker, deployment, settings)
            if settings.model and before not in (None, settings.model.id):
                deployment.activate(settings.model)
                keep_model(run.broker, deployment, settings.model)
                request_rescores(run.broker, deployment)
            context = reading.context(external)
            timeline, digest = run.read(inputs, reading)
            count = min(workers or min(os.cpu_count() or 1, 4), run.broker.layout().partitions)
            with start_workers(
                count, endpoints, dataclasses.replace(settings, model=None, largest_batch=_LARGEST_BATCH)
            ) as pool:
                run.replay(timeline, digest, context, speed, pool)
                run.work(pool)
            summary = run.export(external)
    print(f"Finished in {time.monotonic() - started:.0f} s.")
    print_facts(summary)


@click.command("run")
@options.inputs
@click.option(
    "--out", required=True, type=options.PATH, metavar="DIR", help="For the catalog, report, topics and state."
)
@click.option("--workers", type=click.IntRange(1), help="Default: one a core, up to 4.")
@options.model
@options.speed
@options.catch_up
@options.elasticc
@options.reading_options()
@options.external_options()
@options.endpoint_options(run=False)
@options.partitions
def command(
    inputs: tuple[Path, ...],
    out: Path,
    workers: int | None,
    model: Path | None,
    speed: float | None,
    catch_up: bool,
    elasticc: bool,
    reading: options.Reading,
    external: "ExternalTables",
    endpoints: "Endpoints",
    partitions: int | None,
) -> None:
    """Replay, classify and export in one go, with no server to start.

    INPUT is a file, an archive or a folder. Run again, it resumes; given new input, it adds.

    \b
    Example:
      qsostream run stripe82 --out my-run
    """
    from qsostream.model.file import load_model
    from qsostream.pipeline.worker import WorkerOptions

    surveys = [reading.profile] if reading.profile else []
    chosen = load_model(model) if model else None
    settings = WorkerOptions(chosen, surveys, partitions, catch_up=catch_up, elasticc=elasticc)
    run_pipeline(inputs, out, workers, settings, endpoints, reading, external, speed)
