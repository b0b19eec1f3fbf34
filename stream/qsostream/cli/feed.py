"""A topic's records as lines, for people or as JSON."""

import math
from typing import Any

from qsostream.cli.logs import printable
from qsostream.formats.json_values import as_json_line


def _dead_letter_words(letter: dict[str, Any]) -> list[str]:
    origin = f"{letter['source_topic']}[{letter['source_partition']}] offset {letter['source_offset']}"
    return [origin, f"{letter['size']:,} bytes", letter["reason"]]


def _detection_words(message: dict[str, Any]) -> list[str]:
    when = max((one["mjd"] for one in message["measurements"]), default=math.nan)
    readings = (f"{one['band']} {one['mag']:.2f}" for one in message["measurements"][-6:])
    return [f"MJD {when:9.3f}", f"{message['object_id']:>18}", *readings]


def _change_words(event: dict[str, Any]) -> str:
    return f"{event['kind']} {event['size']:+.2f} mag ({event['significance']:.0f}σ)" if "kind" in event else ""


def _event_words(event: dict[str, Any]) -> list[str]:
    redshift = "" if event["z_phot"] is None else f"z={event['z_phot']:.2f}"
    if "z_phot_low" in event:
        redshift += f" ({event['z_phot_low']:.2f} to {event['z_phot_high']:.2f})"
    return [
        f"MJD {event['mjd']:9.3f}",
        f"{event['object_id']:>18}",
        event.get("status", "") or _change_words(event),
        f"p={event['qso_prob']:.3f}",
        f"{redshift:6}",
        f"{event['epochs']:3} epochs",
        f"{event['ra']:9.5f} {event['dec']:+9.5f}",
        *event["flags"],
    ]


def as_feed_line(record: dict[str, Any]) -> str:
    if "reason" in record:
        words = _dead_letter_words(record)
    elif "measurements" in record:
        words = _detection_words(record)
    elif "qso_prob" in record:
        words = _event_words(record)
    else:
        return as_json_line(record)
    if record.get("simulated"):
        words.append("simulated")
    return printable("  ".join(filter(None, words)))
