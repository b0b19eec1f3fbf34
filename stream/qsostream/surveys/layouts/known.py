"""The layouts of table, most particular first."""

from qsostream.formats.frame import Frame
from qsostream.surveys.layouts import cas, objects, plain
from qsostream.surveys.layouts.shared import Layout

LAYOUTS = (cas.LAYOUT, objects.LAYOUT, plain.LAYOUT)


def layout_of(frame: Frame) -> Layout:
    return next(layout for layout in LAYOUTS if layout.recognises(frame))
