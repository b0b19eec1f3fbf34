from pathlib import Path

import click

from qsostream.cli import options
from qsostream.cli.terminal import Steps, steps


class _Bar:
    """Our progress bar, in the shape that pooch expects."""

    def __init__(self, progress: Steps) -> None:
        self._progress, self.total, self._done = progress, 0, 0

    def update(self, amount: int) -> None:
        self._done += amount
        self._progress.reach(self._done, self.total or None)

    def reset(self) -> None:
        self._done = 0

    close = reset


@click.command("fetch")
@click.argument("archive", type=click.Choice(["stripe82"]))
@click.argument("folder", metavar="[DIR]", type=options.PATH, default="stripe82")
@click.option("--mirror", metavar="URL", help="A server that holds all five files in one folder.")
@click.option(
    "--checksums/--no-checksums",
    default=True,
    help="Hold files to their published SHA-256. They are always test-unpacked.",
)
def command(archive: str, folder: Path, mirror: str | None, checksums: bool) -> None:
    """Download the public Stripe 82 light curves of quasars and RR Lyrae.

    \b
    Example:
      qsostream fetch stripe82
    """
    from qsostream.surveys.fetch import CREDIT, STRIPE82, fetch_file

    with steps() as progress:
        for name in STRIPE82:
            progress.begin(name)
            fetch_file(name, folder, mirror, checksums, _Bar(progress))
    print(f"The {len(STRIPE82)} files of {archive} are in {folder}. Please credit {CREDIT}.")
