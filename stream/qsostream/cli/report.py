from pathlib import Path
from typing import TYPE_CHECKING

import click

from qsostream.cli import options
from qsostream.cli.terminal import steps, warn_of_shortfalls

if TYPE_CHECKING:
    from qsostream.pipeline.endpoints import Endpoints


@click.command("report")
@click.option("--out", type=options.PATH, help="Default: report.html, in the run's folder if there is one.")
@options.endpoint_options()
def command(out: Path | None, endpoints: "Endpoints") -> None:
    """Write the HTML report of a run or a service, as it stands now.

    \b
    Example:
      qsostream report --run my-run
    """
    from qsostream.results.catalog import build_catalog
    from qsostream.results.run_folder import RunFolder, write_report

    out = out or (endpoints.run or Path()) / "report.html"
    broker = endpoints.open_broker() if endpoints.resolved().broker else None
    with endpoints.open_deployment() as deployment, steps() as progress:
        warn_of_shortfalls(endpoints, deployment)
        progress.begin("Writing the report")
        catalog = build_catalog(deployment, vectors=False)
        write_report(out, catalog, deployment, broker, RunFolder(endpoints.run) if endpoints.run else None)
    print(f"Wrote {out}.")
