from pathlib import Path

import click

from qsostream.cli import options
from qsostream.cli.terminal import print_table, steps
from qsostream.errors import QsostreamError

_TITLES = {
    "selection": "Selected at probability 0.5, as a share of those scored",
    "methods": "Beside the variability box of Schmidt et al. (2010)",
    "by_redshift": "Against redshift",
    "by_magnitude": "Against dereddened i",
    "redshifts": "Redshifts of the selected quasars",
    "discovery": "Time to discovery: the share that stand as candidates",
    "retractions": "Retractions",
    "table2": "Self-tests: fractions correct (the paper's Table 2)",
    "table3": "Self-tests: completeness and efficiency (Table 3)",
    "table4": "Self-tests: quasars in redshift bins (Table 4)",
}


@click.command("evaluate")
@options.inputs
@options.model
@click.option("--out", type=options.PATH, metavar="DIR", help="Also write every table as CSV, and the figures.")
@click.option(
    "--class-ratio",
    type=options.POSITIVE,
    default=5.5,
    help="Non-quasars a quasar, for efficiency. The default is the paper's.",
)
@click.option(
    "--self-tests/--no-self-tests", default=True, help="The paper's Tables 2 to 4, which take minutes for a large set."
)
@options.reading_options(dust=False)
def command(
    inputs: tuple[Path, ...],
    model: Path | None,
    out: Path | None,
    class_ratio: float,
    self_tests: bool,
    reading: options.Reading,
) -> None:
    """Measure a model on labelled light curves that it has not seen.

    \b
    Example:
      qsostream evaluate stripe82 stars.csv stars.truth.csv --model my-model.npz --out evaluation
    """
    from qsostream.model.file import load_model
    from qsostream.results.table_figures import write_evaluation
    from qsostream.surveys.light_curves import collect
    from qsostream.training.evaluation import Evaluation
    from qsostream.training.evaluation_in_time import tables_in_time
    from qsostream.training.paper_tables import paper_tables

    chosen = load_model(model)
    with steps() as progress:
        objects = collect(reading.read(inputs, progress))
        objects = objects.take(objects.labels != "")
        if not len(objects):
            raise QsostreamError("no light curve has a label; add a column 'label', or a table of object_id and label")
        seen = chosen.was_trained_on(objects.ids)
        progress.begin("Scoring every night")
        evaluation = Evaluation(chosen, objects if seen.all() else objects.take(~seen), class_ratio)
        tables = evaluation.tables() | tables_in_time(evaluation)
        if self_tests:
            progress.begin("Self-tests")
            tables |= paper_tables(chosen, objects, class_ratio)
    print(f"Model {chosen.id}. Efficiency is at {class_ratio:g} non-quasars a quasar.")
    overlap = f"It was trained on {seen.sum():,} of these {len(seen):,} objects"
    if seen.all():
        print(f"{overlap}, so its figures flatter it; see 'train --holdout'.")
    elif seen.any():
        print(f"{overlap}, which only the self-tests use.")
    for name, title in _TITLES.items():
        if tables.get(name):
            print(f"\n{title}")
            print_table(tables[name])
    if out:
        write_evaluation(tables, class_ratio, chosen.classifier.prior, out)
        print(f"\nThe tables, the reliability curves and the other figures are in {out}.")
