from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from qsostream.cli import options
from qsostream.cli.terminal import steps
from qsostream.errors import QsostreamError

if TYPE_CHECKING:
    from qsostream.science.redshift import Relation
    from qsostream.simulation.population import Population


def write_survey(
    out: Path,
    population: "Population | None",
    refraction: "Relation | None",
    count: int,
    quasar_share: float,
    seed: int,
) -> Path:
    """Write the detections to `out`, and their truth to a file beside it, whose path is returned."""
    import pyarrow.csv
    import pyarrow.parquet

    from qsostream.files import replacing
    from qsostream.simulation.simulator import simulate_survey
    from qsostream.surveys.profile import load_survey

    kinds = {".csv": pyarrow.csv.CSVWriter, ".parquet": pyarrow.parquet.ParquetWriter}
    if out.suffix not in kinds:
        raise QsostreamError(f"{out}: the name must end in .csv or .parquet")
    if population is None:
        raise QsostreamError("this model has nothing to simulate from")
    truth = out.with_suffix(".truth.csv")
    writers: dict[Path, Any] = {}
    with ExitStack() as stack, steps() as progress:
        progress.begin("Simulating", count)
        for tables in simulate_survey(population, load_survey("sdss"), refraction, count, quasar_share, seed):
            for path, columns in zip((out, truth), tables, strict=True):
                arrays = {name: pyarrow.array(values, from_pandas=True) for name, values in columns.items()}
                table = pyarrow.table(arrays)
                if path not in writers:
                    draft = stack.enter_context(replacing(path))
                    writers[path] = stack.enter_context(kinds[path.suffix](draft, table.schema))
                writers[path].write_table(table)
            progress.advance(len(table))
    return truth


@click.command("simulate")
@click.option(
    "--out", required=True, type=options.PATH, help="A .csv or .parquet file. The truth goes in NAME.truth.csv."
)
@click.option("--objects", type=click.IntRange(1), default=1000, help="Any number: they are written as they are made.")
@click.option("--quasar-share", type=click.FloatRange(0, 1), default=0.2, help="The rest are stars.")
@click.option("--seed", type=click.IntRange(0), default=0)
@click.option("--astrometry/--no-astrometry", default=True, help="Add offsets with chromatic refraction.")
@click.option(
    "--like",
    type=options.PATH,
    multiple=True,
    metavar="INPUT",
    help="Real SDSS light curves, for cadence, noise and quasars' colours.",
)
@click.option(
    "--reference", type=options.PATH, metavar="DIR", help="With --like: tables of real stars' colours, as for 'train'."
)
@options.model
def command(
    out: Path,
    objects: int,
    quasar_share: float,
    seed: int,
    astrometry: bool,
    like: tuple[Path, ...],
    reference: Path | None,
    model: Path | None,
) -> None:
    """Write a simulated survey of stars and quasars.

    \b
    Example:
      qsostream simulate --objects 5000 --seed 1 --out simulated.csv
    """
    from qsostream.model.file import load_model
    from qsostream.simulation.population import Population, learn_population
    from qsostream.surveys.light_curves import collect
    from qsostream.surveys.reference import Reference, read_reference

    if reference and not like:
        raise click.UsageError("--reference needs --like.")
    source = load_model(model)
    tables = read_reference(reference) if reference else Reference()
    population = Population.of(source)
    if like:
        with steps() as progress:
            population = learn_population(collect(options.Reading().read(like, progress)), tables, population)
    refraction = (tables.refraction or source.redshifts.refraction) if astrometry else None
    truth = write_survey(out, population, refraction, objects, quasar_share, seed)
    print(f"Wrote {objects:,} simulated objects to {out}, and their truth to {truth}.")
