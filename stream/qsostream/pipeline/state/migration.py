"""Reads the objects' states that earlier releases stored. The layouts here are frozen."""

import numpy as np

from qsostream.science.compiled import Summaries
from qsostream.science.points import POINT

# A row for each of six bands, and one for g, r and i merged.
_BAND_1 = np.dtype([("digest", "<u8"), ("stored", "<u2"), ("good", "<u2"), ("epochs", "<u2"), ("values", "<f4", 13)])
_KEPT_1 = [
    *[("survey", "S32"), ("ra", "<f8"), ("dec", "<f8"), ("mjd", "<f8"), ("ebv", "<f4")],
    *[("simulated", "u1"), ("candidate", "u1"), ("published_z", "<f4"), ("model", "<i8")],
]
_SUMMARY_1 = np.dtype([("start", "S3"), *_KEPT_1, ("measures", _BAND_1, 7)])
_POINT_BYTES_1 = 22  # today's point, less the seeing at its end


def from_version_1(blob: bytes, summary: Summaries) -> bytes | None:
    """The state, built on an empty summary, or None if it is damaged. Its points are measured again on first use."""
    if len(blob) < _SUMMARY_1.itemsize or (len(blob) - _SUMMARY_1.itemsize) % _POINT_BYTES_1:
        return None
    old = np.frombuffer(blob, _SUMMARY_1, 1)
    for name, _ in _KEPT_1:
        summary[name] = old[name]
    summary["announced"] = np.where(old["candidate"], 0, np.nan)
    summary["measures"]["stored"] = old["measures"]["stored"][:, :-1]
    points = np.frombuffer(blob, np.uint8, offset=_SUMMARY_1.itemsize).reshape(-1, _POINT_BYTES_1)
    return summary.tobytes() + np.pad(points, ((0, 0), (0, POINT.itemsize - _POINT_BYTES_1))).tobytes()
