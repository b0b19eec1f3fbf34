"""Side tables: one row an object, with a position, extinction or label."""

import re

import numpy as np

from qsostream.formats.frame import Frame
from qsostream.science.photometry import EXTINCTION
from qsostream.science.points import R, U
from qsostream.surveys.layouts.shared import Layout, read_headers, read_ids, read_labels
from qsostream.surveys.profile import Survey
from qsostream.surveys.timeline import Timeline


def describes_objects(frame: Frame) -> bool:
    """Whether this is a side table: one row an object, with a position, extinction or label."""
    if not frame.has("id") or frame.has("time") or frame.has("band"):
        return False
    if any(re.search("(?i)mag|flux", name) for name in frame.names) and len(frame.texts("id")[0]) < len(frame) / 2:
        return False  # light curves, whose time and band go by names that are not known
    return frame.has("ra", "dec") or frame.has("type", "p") or any(map(frame.has, ("label", "redshift", "ebv")))


def read_notes(frame: Frame, _survey: Survey, timeline: Timeline) -> None:
    names, codes = read_ids(frame)
    headers = read_headers(frame)
    extinction = np.fmax(frame.numbers("au") / EXTINCTION[U], frame.numbers("rext") / EXTINCTION[R])
    headers["ebv"] = np.where(extinction > 0, extinction, headers["ebv"])  # the archive writes 0 for unknown
    for code, (ra, dec, ebv, *_) in zip(codes[frame.good], headers[frame.good].tolist(), strict=True):
        note = timeline.notes[names[code]]
        if np.isfinite(ra):
            note.ra, note.dec = ra, dec
        if np.isfinite(ebv):
            note.ebv = ebv
    read_labels(frame, names, codes, timeline)
    timeline.described.setdefault(frame.source, set()).update(names)


LAYOUT = Layout("a table of objects", describes_objects, read_notes)
