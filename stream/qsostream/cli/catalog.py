from pathlib import Path
from typing import TYPE_CHECKING

import click

from qsostream.cli import options
from qsostream.cli.terminal import catalog_facts, print_facts, steps, warn_of_shortfalls

if TYPE_CHECKING:
    from qsostream.pipeline.endpoints import Endpoints
    from qsostream.surveys.external import ExternalTables


@click.command("catalog")
@click.option("--out", required=True, type=options.PATH, help="A .fits, .parquet, .csv or .vot file.")
@options.endpoint_options()
@options.external_options()
@click.option(
    "--vectors/--no-vectors", default=None, help="The columns of PDFs and redshift bins. Default: up to 50,000 objects."
)
def command(out: Path, endpoints: "Endpoints", external: "ExternalTables", vectors: bool | None) -> None:
    """Export one row for every object seen.

    \b
    Example:
      qsostream catalog --run my-run --wise allwise.fits --out catalog.parquet
    """
    from qsostream.pipeline.status import totals
    from qsostream.results.catalog import build_catalog
    from qsostream.results.catalog_files import catalog_kind, write_catalog

    catalog_kind(out)  # a bad name fails before the work
    with endpoints.open_deployment() as deployment, steps() as progress:
        warn_of_shortfalls(endpoints, deployment)
        progress.begin("Exporting", totals(deployment)["objects"])
        catalog = build_catalog(deployment, external, vectors, progress.advance)
        write_catalog(catalog, out)
    print(f"Wrote {out}.")
    print_facts(catalog_facts(catalog))
