import base64
import json
import math
from typing import TYPE_CHECKING, Any

import click

from qsostream.cli import options
from qsostream.cli.logs import printable

if TYPE_CHECKING:
    from qsostream.pipeline.endpoints import Endpoints

_EXACT_IN_JSON = 2**53


def _plain(value: Any, single: bool) -> Any:
    if isinstance(value, float):  # float32 has seven digits; the rest would be noise
        return None if not math.isfinite(value) else float(f"{value:.7g}") if single else value
    if isinstance(value, dict):
        return {name: _plain(part, name not in ("ra", "dec", "mjd", "mag")) for name, part in value.items()}
    if isinstance(value, list):
        return [_plain(part, single) for part in value]
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    return str(value) if isinstance(value, int) and abs(value) >= _EXACT_IN_JSON else value


def as_json_line(record: dict[str, Any]) -> str:
    """Bytes go as base64, and integers that a double cannot hold as text."""
    return json.dumps(_plain(record, single=False), default=lambda moment: moment.isoformat())


def as_feed_line(record: dict[str, Any]) -> str:
    if "reason" in record:
        origin = f"{record['source_topic']}[{record['source_partition']}] offset {record['source_offset']}"
        return printable(f"{origin}  {record['size']:,} bytes  {record['reason']}")
    if "measurements" in record:
        readings = "  ".join(f"{one['band']} {one['mag']:.2f}" for one in record["measurements"][-6:])
        when = max((one["mjd"] for one in record["measurements"]), default=math.nan)
        return printable(
            f"MJD {when:9.3f}  {record['object_id']:>18}  {readings}" + "  simulated" * record["simulated"]
        )
    if "qso_prob" not in record:
        return as_json_line(record)
    redshift = "" if record["z_phot"] is None else f"z={record['z_phot']:.2f}"
    if "z_phot_low" in record:
        redshift += f" ({record['z_phot_low']:.2f} to {record['z_phot_high']:.2f})"
    words = [
        f"MJD {record['mjd']:9.3f}",
        f"{record['object_id']:>18}",
        record.get("status"),
        f"p={record['qso_prob']:.3f}",
        f"{redshift:6}",
    ]
    words += [
        f"{record['epochs']:3} epochs",
        f"{record['ra']:9.5f} {record['dec']:+9.5f}",
        *record["flags"],
        "simulated" * record["simulated"],
    ]
    return printable("  ".join(filter(None, words)))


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
