"""Values as JSON that every reader takes the same way."""

import base64
import json
import math
from typing import Any

_EXACT_IN_JSON = 2**53
_DOUBLES = (
    "ra",
    "dec",
    "mjd",
    "onset_mjd",
    "last_mjd",
    "change_mjd",
    "change_onset_mjd",
    "mag",
)  # every other float is a float32, of seven digits


def _plain(value: Any, name: str = "") -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, float):
        if not math.isfinite(value):
            return None
        return value if name in _DOUBLES else float(f"{value:.7g}")
    if isinstance(value, dict):
        return {key: _plain(part, key) for key, part in value.items()}
    if isinstance(value, (list, tuple)):
        return [_plain(part, name) for part in value]
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    return str(value) if isinstance(value, int) and abs(value) >= _EXACT_IN_JSON else value


def as_json_line(record: dict[str, Any]) -> str:
    """Bytes go as base64, and integers that a double cannot hold as text."""
    return json.dumps(_plain(record), default=lambda moment: moment.isoformat())
