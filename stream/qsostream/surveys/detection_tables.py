"""Tables of detections, one row a measurement, and the side tables that describe their objects."""

import numpy as np

from qsostream.science.compiled import Array
from qsostream.science.photometry import EXTINCTION
from qsostream.science.points import R, U
from qsostream.surveys.detections import HEADER, MAX_EBV, MAX_ID_BYTES, MAX_MJD, MEASUREMENT, blank, possible_ebv
from qsostream.surveys.frame import Frame
from qsostream.surveys.profile import Survey
from qsostream.surveys.timeline import Timeline

QUASAR = "quasar"
_QUASAR_WORDS = {"quasar", "qso", "agn", "1", "1.0", "true"}
_STAR_WORDS = {"0", "0.0", "false"}


def read_ids(frame: Frame) -> tuple[list[str], Array]:
    names, codes = frame.ids()
    sizes = np.array([len(name.encode()) for name in names], int)[codes]
    frame.reject((sizes == 0) | (sizes > MAX_ID_BYTES), "id", f"is not an id of 1 to {MAX_ID_BYTES} bytes")
    return names, codes


def read_headers(frame: Frame) -> Array:
    headers = blank(HEADER, len(frame))
    if frame.has("ra", "dec"):
        headers["ra"], headers["dec"] = frame.positions()
    ebv = frame.numbers("ebv")
    frame.reject(ebv >= MAX_EBV, "ebv", "is not a possible E(B-V)")
    headers["ebv"] = possible_ebv(ebv)
    headers["simulated"] = frame.numbers("simulated") > 0
    return headers


def read_detections(frame: Frame, survey: Survey, timeline: Timeline) -> None:
    frame.require("id", "time", "band", "mag", "mag_err")
    if frame.has("ra") or frame.has("dec"):
        frame.require("ra", "dec")
    names, codes = read_ids(frame)
    data = blank(MEASUREMENT, len(frame))
    data["mjd"] = frame.times()
    frame.reject(~(np.abs(data["mjd"]) < MAX_MJD), "time", "is not an MJD, a JD or an ISO date")
    spelt, band_codes = frame.texts("band")
    bands = np.array([survey.band_number(name) for name in spelt], int)[band_codes]
    frame.reject(bands < 0, "band", f"is not a band of {survey.name} ({', '.join(survey.bands)}); see --survey")
    data["band"] = np.maximum(bands, 0)
    with np.errstate(over="ignore"):
        for name in ("mag", "mag_err", "airmass"):
            data[name] = frame.numbers(name)
        for name in ("seeing", "offset_ra", "offset_dec"):
            data[name] = frame.numbers(name, "arcsec")
    data["flagged"] = frame.numbers("flagged") > 0
    headers = read_headers(frame)
    timeline.add(survey, names, codes[frame.good], headers.compress(frame.good), data.compress(frame.good))
    read_labels(frame, names, codes, timeline)


def read_labels(frame: Frame, names: list[str], codes: Array, timeline: Timeline) -> None:
    is_rr_lyrae = frame.has("rext") or frame.has("type", "p")  # the two tables of Sesar et al. (2010)
    # Beside a label, z is a redshift, unless the table has magnitudes.
    column = "z" if frame.has("label", "z") and not frame.has("redshift") and not frame.has("g") else "redshift"
    if not (is_rr_lyrae or frame.has("label") or frame.has(column)):
        return
    labels, label_codes = frame.texts("label")
    redshifts = frame.numbers(column)
    rows = np.flatnonzero(frame.good)
    for row in rows[np.unique(codes[rows], return_index=True)[1]]:
        note, word = timeline.notes[names[codes[row]]], labels[label_codes[row]]
        if word.casefold().rstrip(".") in _QUASAR_WORDS or (not word and redshifts[row] > 0):
            note.label = QUASAR
            note.redshift = redshifts[row] if redshifts[row] > 0 else note.redshift
        elif word or is_rr_lyrae:
            note.label = "star" if word.casefold() in _STAR_WORDS else word or "RR Lyrae"


def describes_objects(frame: Frame) -> bool:
    """Whether this is a side table: one row an object, with a position, extinction or label."""
    if not frame.has("id") or frame.has("time") or frame.has("band"):
        return False
    return frame.has("ra", "dec") or frame.has("type", "p") or any(map(frame.has, ("label", "redshift", "ebv")))


def read_notes(frame: Frame, timeline: Timeline) -> None:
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
