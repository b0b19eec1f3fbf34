"""SNANA's pairs of HEAD and PHOT files, which are known only so as to be refused for the right reason."""

from qsostream.formats.frame import Frame
from qsostream.formats.sources import UnreadableFile
from qsostream.surveys.layouts.shared import Layout
from qsostream.surveys.profile import Survey
from qsostream.surveys.timeline import Timeline


def refuse(frame: Frame, _survey: Survey, _timeline: Timeline) -> None:
    raise UnreadableFile(
        f"{frame.source} is an SNANA file, whose FLUXCAL is usually a difference from a template, with no total; "
        "if yours is a total, write a table of object_id, ra, dec, mjd, band, flux, flux_err and zp = 27.5"
    )


LAYOUT = Layout("SNANA", lambda frame: frame.has("FLUXCAL") or frame.has("PTROBS_MIN"), refuse)
