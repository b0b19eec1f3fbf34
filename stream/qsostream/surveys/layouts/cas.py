"""Exports of the SDSS Catalog Archive Server: one row an epoch, with a column for each band."""

import numpy as np

from qsostream.formats.cells import MAX_MJD
from qsostream.formats.frame import Frame
from qsostream.science.compiled import Array
from qsostream.science.photometry import EXTINCTION
from qsostream.science.points import SDSS_BANDS
from qsostream.surveys.detections import MEASUREMENT, blank, possible_ebv
from qsostream.surveys.layouts.shared import Layout, read_headers, read_ids, read_labels
from qsostream.surveys.profile import Survey
from qsostream.surveys.timeline import Timeline

_POINT_SOURCE = ("6", "6.0", "star", "")  # a missing type gets the benefit of the doubt
# The flags of poor photometry in Section 3.2 of Richards et al. (2002), by bit.
BAD_FLAGS = {
    "BRIGHT": 1,
    "EDGE": 2,
    "BLENDED": 3,
    "PEAKCENTER": 5,
    "SATURATED": 18,
    "NOTCHECKED": 19,
    "BAD_COUNTS_ERROR": 40,
    "DEBLEND_NOPEAK": 46,
}
_BAD_MASK = sum(1 << bit for bit in BAD_FLAGS.values())


def is_cas_export(frame: Frame) -> bool:
    return not frame.has("band") and any(frame.has(f"psfMag_{band}") for band in SDSS_BANDS)


def _has_bad_flags(frame: Frame, column: str) -> Array:
    texts, codes = frame.texts(column)  # as text, because a float would round away the low bits
    verdicts = np.zeros(len(texts), int)
    for code, text in enumerate(texts):
        try:
            bits = int(text, 16 if text[:2].lower() == "0x" else 10) if text.lower() not in ("", "null") else 0
            verdicts[code] = bool(bits & _BAD_MASK)
        except ValueError:
            verdicts[code] = -1
    frame.reject(verdicts[codes] < 0, column, "is not a whole number of flag bits")
    return verdicts[codes] > 0


def _is_extended(frame: Frame) -> Array:
    texts, codes = frame.texts(frame.first_of("type", "objc_type"))
    return np.array([text.lower() not in _POINT_SOURCE for text in texts], bool)[codes]


def _read_band(frame: Frame, band: str) -> Array:
    data = blank(MEASUREMENT, len(frame))
    clock = frame.first_of(f"TAI_{band}", "TAI_r", "TAI", f"mjd_{band}", "time")
    frame.require(clock, f"psfMagErr_{band}")
    data["mjd"] = frame.numbers(clock) / 86400 if clock.startswith("TAI") else frame.times(clock)
    frame.reject(~(np.abs(data["mjd"]) < MAX_MJD), clock, "is not a time")
    data["band"] = SDSS_BANDS.index(band)
    data["mag"] = frame.numbers(f"psfMag_{band}")
    data["mag_err"] = frame.numbers(f"psfMagErr_{band}")
    data["airmass"] = frame.numbers(frame.first_of(f"airmass_{band}", "airmass_r", "airmass"))
    data["seeing"] = frame.numbers(frame.first_of("psfFwhm_r", f"psfFwhm_{band}", "seeing"))
    data["offset_ra"] = frame.numbers(f"offsetRa_{band}")
    data["offset_dec"] = frame.numbers(f"offsetDec_{band}")
    data["flagged"] = _has_bad_flags(frame, f"flags_{band}")
    # A whole-day MJD does not say where the zenith was, or how high the object stood.
    undated = data["mjd"] % 1 == 0
    frame.tally.count("offsets unused for want of a time of day (TAI)", np.isfinite(data["offset_ra"][undated]).sum())
    data["offset_ra"][undated] = np.nan
    data["airmass"][undated & np.isnan(data["airmass"])] = 1
    return data


def read_cas(frame: Frame, survey: Survey, timeline: Timeline) -> None:
    frame.require("id", "ra", "dec")
    names, codes = read_ids(frame)
    headers = read_headers(frame)
    for band, ratio in zip(SDSS_BANDS, EXTINCTION, strict=True):
        ebv = possible_ebv(frame.numbers(f"extinction_{band}") / ratio)
        headers["ebv"] = np.where(np.isnan(headers["ebv"]), ebv, headers["ebv"])
    data = np.stack([_read_band(frame, band) for band in SDSS_BANDS if frame.has(f"psfMag_{band}")], axis=1)
    flagged, extended = _has_bad_flags(frame, "flags"), _is_extended(frame)
    data["flagged"] |= (flagged | extended)[:, None]
    frame.tally.count("epochs with flags of poor photometry", (flagged & frame.good).sum())
    frame.tally.count("epochs that are not point sources", (extended & frame.good).sum())
    rows = np.repeat(np.flatnonzero(frame.good), data.shape[1])
    timeline.add(survey, names, codes[rows], headers[rows], data[frame.good].ravel(), rows)
    read_labels(frame, names, codes, timeline)


LAYOUT = Layout("an SDSS CAS export", is_cas_export, read_cas)
