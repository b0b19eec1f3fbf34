from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from qsostream.cli import options
from qsostream.cli.terminal import warn_of_shortfalls

if TYPE_CHECKING:
    from qsostream.pipeline.endpoints import Endpoints


@click.command("targets")
@click.option("--out", required=True, type=options.PATH, help="A .csv file.")
@options.endpoint_options()
@options.filters
@click.option("--max-mag", type=float, help="The faintest mean r.")
@click.option("--changed", is_flag=True, help="Only those that have flared, faded or changed state.")
def command(out: Path, endpoints: "Endpoints", **filters: Any) -> None:
    """Write the candidates as a target list that the TOM Toolkit imports.

    \b
    Example:
      qsostream targets --run my-run --min-prob 0.9 --max-mag 20 --out targets.csv
    """
    from qsostream.files import write_whole
    from qsostream.model.features import join
    from qsostream.pipeline.state.objects import States
    from qsostream.results.overview import Selection, overview_rows, target_list

    with endpoints.open_deployment() as deployment:
        warn_of_shortfalls(endpoints, deployment)
        model, surveys = deployment.model(), deployment.surveys()
        parts = [overview_rows(page, model, surveys) for page in deployment.pages()]
    table = join(parts or [overview_rows(States.unpack([], []), model, surveys)])
    rows = Selection(**filters).rows(table)
    write_whole(out, target_list(table, rows).encode())
    simulated = table["simulated"][rows].sum()
    print(f"Wrote {len(rows):,} targets{f' ({simulated:,} simulated)' if simulated else ''} to {out}.")
