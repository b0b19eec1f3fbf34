"""The layouts of table, most particular first, and the survey that a table shows."""

import re

from qsostream.formats.frame import Frame
from qsostream.surveys.layouts import (
    alerce,
    cas,
    objects,
    panstarrs,
    plain,
    rubin_tables,
    snana,
    wide,
    ztf_alerts,
    ztf_forced,
    ztf_release,
)
from qsostream.surveys.layouts.shared import Layout

LAYOUTS = (
    cas.LAYOUT,
    snana.LAYOUT,
    ztf_forced.LAYOUT,
    alerce.LAYOUT,
    ztf_alerts.LAYOUT,
    ztf_release.LAYOUT,
    panstarrs.LAYOUT,
    rubin_tables.LAYOUT,
    wide.LAYOUT,
    objects.LAYOUT,
    plain.LAYOUT,
)


def layout_of(frame: Frame) -> Layout:
    if frame.is_chosen("mag") or frame.is_chosen("flux"):  # the user has said where the total is
        return plain.LAYOUT
    return next(layout for layout in LAYOUTS if layout.recognises(frame))


def survey_shown(frame: Frame) -> str:
    """For a layout that any survey may use."""
    for column, pattern in (("band", r"(?i)z[gri]|ztf.?[gri]"), ("id", r"ZTF\d\d[a-z]{7}")):
        if (
            frame.has(column)
            and (texts := [text for text in frame.texts(column)[0] if text])
            and sum(bool(re.fullmatch(pattern, text)) for text in texts) > len(texts) / 2
        ):
            return "ztf"
    return "sdss"
