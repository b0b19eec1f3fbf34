import shlex
from pathlib import Path

import click

from qsostream.cli import options


@click.command("demo")
@click.option("--out", type=options.PATH, default="demo-run", metavar="DIR", help="For the results.")
@click.option("--objects", type=click.IntRange(1), default=400, help="How many to simulate.")
def command(out: Path, objects: int) -> None:
    """Run a small simulated survey through the whole pipeline, offline.

    \b
    Example:
      qsostream demo
    """
    from qsostream.cli.run import run_pipeline
    from qsostream.cli.simulate import write_survey
    from qsostream.model.file import default_model
    from qsostream.pipeline.endpoints import Endpoints
    from qsostream.pipeline.worker import WorkerOptions
    from qsostream.simulation.population import Population
    from qsostream.surveys.external import ExternalTables

    print(f"Classifying {objects:,} simulated stars and quasars. The first run also compiles the kernels.", flush=True)
    model, survey = default_model(), out / "input" / "simulated.parquet"
    truth = write_survey(survey, Population.of(model), model.redshifts.refraction, objects, quasar_share=0.3, seed=0)
    run_pipeline((survey, truth), out, 1, WorkerOptions(), Endpoints(), options.Reading(), ExternalTables())
    print(f"Next:\n  qsostream subscribe candidates --run {shlex.quote(str(out))} --from-start --until-idle 1")
    print(f"  qsostream show sim0-0000001 --run {shlex.quote(str(out))} --plot object.png")
