"""Logging to standard error: plain lines for people, JSON lines for services."""

import json
import logging
import sys
from datetime import UTC, datetime


def printable(text: str) -> str:
    """Users' text with control characters spelt out, so that it cannot drive the terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


class _Handler(logging.Handler):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def emit(self, record: logging.LogRecord) -> None:
        level, fields = record.levelname.lower(), getattr(record, "fields", {})
        if self._as_json:
            time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
            line = json.dumps({"time": time, "level": level, "message": record.getMessage(), **fields})
        else:
            line = printable(" ".join([f"{level}: {record.getMessage()}", *(f"{k}={v}" for k, v in fields.items())]))
        print(line, file=sys.stderr, flush=True)  # looked up each time, because a progress bar stands in for it


def start_logging(level: int = logging.WARNING, as_json: bool = False) -> None:
    logger = logging.getLogger("qsostream")
    logger.handlers, logger.propagate = [_Handler(as_json)], False
    logger.setLevel(level)
