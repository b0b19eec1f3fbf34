from typing import TYPE_CHECKING, Any

import click

from qsostream.cli import options
from qsostream.cli.feed import as_feed_line, as_json_line

if TYPE_CHECKING:
    from qsostream.pipeline.endpoints import Endpoints


@click.command("subscribe")
@click.argument("topic")
@options.endpoint_options(redis=False)
@click.option("--from-start", is_flag=True, help="Begin with the oldest event, not the next one.")
@options.until_idle
@options.as_json
@click.option("--min-prob", type=click.FloatRange(0, 1), help="The least quasar probability.")
@click.option("--min-z", type=float, help="The least z_phot.")
@click.option("--max-z", type=float, help="The greatest z_phot.")
@click.option(
    "--cone", type=(float, click.FloatRange(-90, 90), options.POSITIVE), metavar="RA DEC RADIUS", help="In degrees."
)
def command(
    topic: str, endpoints: "Endpoints", from_start: bool, until_idle: float | None, as_json: bool, **filters: Any
) -> None:
    """Follow a topic: candidates, classifications, photoz, dead-letters, detections or elasticc.

    Retractions pass the filters on probability and redshift.

    \b
    Example:
      qsostream subscribe candidates --run my-run --from-start --min-z 2.2 --until-idle 2
    """
    from qsostream.pipeline.subscription import Filters, read_topic

    for record in read_topic(endpoints.open_broker(), topic, from_start, until_idle, Filters(**filters)):
        print(as_json_line(record) if as_json else as_feed_line(record), flush=True)
