"""What is kept of an object between messages: one summary record, and then its points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qsostream.errors import QsostreamError, refuse_newer
from qsostream.science.compiled import Summaries
from qsostream.science.curves import Curves, run_starts
from qsostream.science.measures import MEASURES, UNMEASURED
from qsostream.science.points import POINT
from qsostream.surveys.detections import blank

STATE_FORMAT = 1
_MAGIC = b"QS"

SUMMARY = np.dtype(
    [
        ("magic", "S2"),
        ("format", "u1"),
        ("survey", "S32"),
        ("ra", "<f8"),
        ("dec", "<f8"),
        ("mjd", "<f8"),  # the newest time seen, whose message gave the position
        ("ebv", "<f4"),
        ("simulated", "u1"),
        ("candidate", "u1"),
        ("published_z", "<f4"),
        ("model", "<i8"),  # the id, as a number, of the model that last scored it
        ("measures", MEASURES, UNMEASURED.shape),
    ]
)


def _unseen() -> bytes:
    summary = blank(SUMMARY, 1)
    summary["magic"] = _MAGIC
    summary["format"] = STATE_FORMAT
    summary["mjd"] = -1
    summary["measures"] = UNMEASURED
    return summary.tobytes()


_UNSEEN = _unseen()
_START = _MAGIC + bytes([STATE_FORMAT])
_SURVEY = slice(len(_START), len(_START) + SUMMARY["survey"].itemsize)
_SUMMARY_BYTES = SUMMARY.itemsize
_POINT_BYTES = POINT.itemsize


def _check(name: str, blob: bytes) -> None:
    if not blob.startswith(_START) or len(blob) < _SUMMARY_BYTES or (len(blob) - _SUMMARY_BYTES) % _POINT_BYTES:
        if blob.startswith(_MAGIC) and len(blob) > len(_MAGIC):
            refuse_newer(f"the state of object {name!r}", blob[len(_MAGIC)], STATE_FORMAT)
        raise QsostreamError(f"the state of object {name!r} in Redis is damaged")


@dataclass
class States:
    ids: list[str]
    summaries: Summaries
    curves: Curves

    @classmethod
    def unpack(cls, ids: list[str], stored: Sequence[bytes | None]) -> "States":
        """None stands for an object that has not been seen."""
        blobs = [memoryview(blob or _UNSEEN) for blob in stored]
        for name, blob in zip(ids, stored, strict=True):
            _check(name, blob or _UNSEEN)
        summaries = np.frombuffer(bytearray().join([blob[:_SUMMARY_BYTES] for blob in blobs]), SUMMARY)
        points = np.frombuffer(bytearray().join([blob[_SUMMARY_BYTES:] for blob in blobs]), POINT)
        starts = run_starts([len(blob) - _SUMMARY_BYTES for blob in blobs]) // _POINT_BYTES
        return cls(ids, summaries, Curves(points, starts))

    def pack(self) -> list[bytes]:
        summaries = self.summaries.view(np.uint8).data
        points = self.curves.points.view(np.uint8).data
        starts = (self.curves.starts * _POINT_BYTES).tolist()
        return [
            b"".join((summaries[k * _SUMMARY_BYTES : (k + 1) * _SUMMARY_BYTES], points[starts[k] : starts[k + 1]]))
            for k in range(len(self.ids))
        ]

    @staticmethod
    def survey_of(name: str, blob: bytes) -> str:
        _check(name, blob)
        return blob[_SURVEY].rstrip(b"\0").decode(errors="replace")

    @property
    def survey_names(self) -> list[str]:
        return [name.decode() for name in self.summaries["survey"].tolist()]
