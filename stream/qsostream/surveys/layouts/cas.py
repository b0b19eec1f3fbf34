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
# An epoch's `flags` are those of all five bands together. These are set by one band alone, as a u dropout sets
# DEBLEND_NOPEAK, so they are tested in each band's own flags.
_BY_BAND = sum(1 << BAD_FLAGS[name] for name in ("PEAKCENTER", "NOTCHECKED", "BAD_COUNTS_ERROR", "DEBLEND_NOPEAK"))
_NO_PEAK = 1 << BAD_FLAGS["DEBLEND_NOPEAK"]
_UNDETECTED_ERROR = 0.2  # mag


def is_cas_export(frame: Frame) -> bool:
    return not frame.has("band") and any(frame.has(f"psfMag_{band}") for band in SDSS_BANDS)


def _has_bad_flags(frame: Frame, column: str, mask: int) -> Array:
    texts, codes = frame.texts(column)  # as text, because a float would round away the low bits
    verdicts = np.zeros(len(texts), int)
    for code, text in enumerate(texts):
        try:
            bits = int(text, 16 if text[:2].lower() == "0x" else 10) if text.lower() not in ("", "null") else 0
            verdicts[code] = bool(bits & mask)
        except ValueError:
            verdicts[code] = -1
    frame.reject(verdicts[codes] < 0, column, "is not a whole number of flag bits")
    return verdicts[codes] > 0


def _is_extended(frame: Frame) -> Array:
    texts, codes = frame.texts(frame.first_of("type", "objc_type"))
    return np.array([text.lower() not in _POINT_SOURCE for text in texts], bool)[codes]


def _lacks_a_band(frame: Frame) -> Array:
    """Whether a band is faint enough to account for an epoch's DEBLEND_NOPEAK."""
    return np.any([frame.numbers(f"psfMagErr_{band}") >= _UNDETECTED_ERROR for band in SDSS_BANDS], axis=0)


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
    has_band_flags = frame.has(f"flags_{band}")
    column, mask = (f"flags_{band}", _BAD_MASK) if has_band_flags else ("flags", _BY_BAND)
    data["flagged"] = _has_bad_flags(frame, column, mask & ~_NO_PEAK)
    # No peak is no fault in a band where nothing is seen: the flux is still measured at the object's position.
    no_peak = _has_bad_flags(frame, column, _NO_PEAK) & (data["mag_err"] < _UNDETECTED_ERROR)
    data["flagged"] |= no_peak if has_band_flags else no_peak & ~_lacks_a_band(frame)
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
    flagged, extended = _has_bad_flags(frame, "flags", _BAD_MASK & ~_BY_BAND), _is_extended(frame)
    by_band = data["flagged"].any(axis=1)
    data["flagged"] |= (flagged | extended)[:, None]
    frame.tally.count("epochs with flags of poor photometry", ((flagged | by_band) & frame.good).sum())
    frame.tally.count("epochs that are not point sources", (extended & frame.good).sum())
    rows = np.repeat(np.flatnonzero(frame.good), data.shape[1])
    timeline.add(survey, names, codes[rows], headers[rows], data[frame.good].ravel(), rows)
    read_labels(frame, names, codes, timeline)


LAYOUT = Layout("an SDSS CAS export", is_cas_export, read_cas, "sdss")
