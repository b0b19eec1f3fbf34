"""A table with a row a visit, and a magnitude and an error for each band."""

from qsostream.formats.frame import Frame
from qsostream.science.points import BANDS
from qsostream.surveys.layouts.rows import (
    add_rows,
    read_magnitudes,
    start_rows,
)
from qsostream.surveys.layouts.shared import Layout
from qsostream.surveys.profile import Survey
from qsostream.surveys.timeline import Timeline

_MAGS = ("={}", "{}mag", "mag{}")
_ERRORS = (
    "{}err",
    "e{}",
    "e{}mag",
    "{}magerr",
    "magerr{}",
    "mag{}err",
    "err{}",
    "{}error",
    "sigma{}",
    "{}sigma",
    "d{}",
    "emag{}",
)


def _columns(frame: Frame) -> dict[str, tuple[str, str]]:
    found = {
        band: (
            frame.first_of(*(name.format(band) for name in _MAGS)),
            frame.first_of(*(f"={name.format(band)}" for name in _ERRORS)),
        )
        for band in BANDS
    }
    return {band: names for band, names in found.items() if frame.has(*names)}


def _clock(frame: Frame, band: str) -> str:
    return frame.first_of(f"mjd{band}", f"{band}mjd", "time")


def recognises(frame: Frame) -> bool:
    return not frame.has("band") and any(frame.has(_clock(frame, band)) for band in _columns(frame))


def read(frame: Frame, survey: Survey, timeline: Timeline) -> None:
    for band, (mag, error) in _columns(frame).items():
        part = frame.copy()
        part.use("time", frame.name_of(_clock(frame, band)))
        part.use("flagged", frame.name_of(frame.first_of(f"{band}flagged", f"{band}bad", "flagged")))
        part.use("mag", frame.name_of(mag))
        part.good &= ~part.matches(mag, "|nan|null|--?")  # not observed on this visit
        part.supply({"band": band})
        data = start_rows(part, survey)
        read_magnitudes(part, data, mag, error)
        add_rows(part, survey, timeline, data)


LAYOUT = Layout("a table with a column a band", recognises, read)
