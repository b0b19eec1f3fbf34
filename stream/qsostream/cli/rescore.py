import dataclasses
import secrets
from pathlib import Path
from typing import TYPE_CHECKING

import click

from qsostream.cli import options
from qsostream.cli.terminal import steps
from qsostream.errors import QsostreamError

if TYPE_CHECKING:
    from qsostream.pipeline.endpoints import Endpoints


@click.command("rescore")
@click.option("--model", type=options.PATH, help="The new model. Default: the built-in one.")
@options.endpoint_options()
@options.elasticc
def command(model: Path | None, endpoints: "Endpoints", elasticc: bool) -> None:
    """Switch every worker to a model, and rescore the stored objects while the stream runs.

    If no worker is running, it does the work itself. If it is interrupted, run it again.

    \b
    Example:
      qsostream rescore --model my-model.npz --run my-run
    """
    from qsostream.model.file import load_model
    from qsostream.pipeline.brokers.interface import WORKERS
    from qsostream.pipeline.editions import keep_model
    from qsostream.pipeline.pool import request_rescores, start_workers
    from qsostream.pipeline.worker import WorkerOptions

    chosen, broker = load_model(model), endpoints.open_broker()
    with endpoints.redis_url(writable=True) as url, steps() as progress:
        endpoints = dataclasses.replace(endpoints.resolved(), redis=url, run=None)
        with endpoints.open_deployment() as deployment:
            deployment.model_id()  # fails if there is no state to rescore
            deployment.join(broker.layout(), chosen, [])
            keep_model(broker, deployment, chosen)
            deployment.activate(chosen)
            deployment.record("rescore", token := secrets.token_hex(8))
            count = request_rescores(broker, deployment)
            progress.begin("Rescoring", count)
            extra_workers = 0 if broker.has_members(WORKERS) else 1
            with start_workers(extra_workers, endpoints, WorkerOptions(elasticc=elasticc)) as pool:
                pool.wait(broker, deployment, lambda lag: progress.reach(max(count - lag, 0)))
            if deployment.settings().get("rescore") != token:
                raise QsostreamError("Redis lost data, or another rescore began, while this one ran; run it again")
    print(f"Rescored {count:,} objects with model {chosen.id}. 'qsostream catalog' exports them.")
