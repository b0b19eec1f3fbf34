"""What every layout with a row a measurement does: times and bands first, then photometry, flags and positions."""

import re

import numpy as np

from qsostream.formats.cells import MAX_MJD
from qsostream.formats.columns import simplify
from qsostream.formats.frame import Frame
from qsostream.formats.sources import UnreadableFile
from qsostream.science.compiled import Array, Measurements
from qsostream.science.curves import only
from qsostream.surveys.detections import MEASUREMENT, blank, set_fluxes
from qsostream.surveys.layouts.naming import choose_id
from qsostream.surveys.layouts.shared import read_headers, read_ids, read_labels
from qsostream.surveys.profile import Survey
from qsostream.surveys.timeline import Timeline

LIMITS = "upper limits"
FLAGGED = "measurements with quality flags"
NO_TOTAL = "measurements with only a difference, and no total"
_IS_LIMIT = ("upperlim", "upperlimit", "islimit", "isupperlimit", "isupperlim", "uplim", "ul", "limit", "nondetection")
_IS_DETECTION = ("detected", "isdetection", "isdetected")
_YES_OR_NO = r"|t|f|y|n|true|false|yes|no|[01](\.0*)?"
_LOOKS_LIKE_QUALITY = re.compile(r"flag|qual|mask|bad|reject|valid|status|upper|nondet|^q?f$|good|clean|dubious|bits")
_NOTHING_SET = r"|0(\.0*)?|0x0+|f|false|n|no|nan|null|none|ok|good|valid"


def no_total(frame: Frame, difference: str, advice: str) -> UnreadableFile:
    return UnreadableFile(
        f"{frame.source}: {difference} is a difference from a reference, and there is no total; {advice}"
    )


def _drop_limits(frame: Frame) -> None:
    for name in _IS_LIMIT:
        if frame.has(name) and frame.matches(name, _YES_OR_NO).all():
            frame.drop(frame.is_true(name), LIMITS)
    for name in filter(frame.has, _IS_DETECTION):
        frame.drop(frame.matches(name, r"f|n|false|no|0(\.0*)?"), LIMITS)
    frame.drop(frame.starts_with("mag", ("<", ">")) | frame.matches("l_mag", "[<>]=?"), LIMITS)  # the second is CDS's


def start_rows(frame: Frame, survey: Survey) -> Measurements:
    """A measurement a row, with its time, band and conditions. Upper limits are dropped."""
    frame.require("time", "band")
    _drop_limits(frame)
    data = blank(MEASUREMENT, len(frame))
    data["mjd"] = times = frame.times()
    frame.reject(~(np.abs(times) < MAX_MJD), "time", "is not an MJD, a JD or an ISO date")
    spelt, band_codes = frame.texts("band")
    bands = np.array([survey.band_number(name) for name in spelt], int)[band_codes]
    frame.reject(bands < 0, "band", f"is not a band of {survey.name} ({', '.join(survey.bands)}); see --survey")
    data["band"] = np.maximum(bands, 0)
    with np.errstate(over="ignore"):
        data["airmass"] = frame.numbers("airmass")
        for name in ("seeing", "offset_ra", "offset_dec"):
            data[name] = frame.numbers(name, "arcsec")
    fractions = times[frame.good] % 1
    if (
        len(fractions) > 3
        and fractions[0] in (0, 0.5)
        and (fractions == fractions[0]).all()
        and not frame.has("airmass")
    ):
        frame.tally.warn(f"{frame.source}: the times have no time of day, so no cut on airmass is made")
        data["airmass"] = 1
    return data


def read_magnitudes(frame: Frame, data: Measurements, mag: str = "mag", error: str = "mag_err") -> None:
    frame.require(mag, error)
    with np.errstate(over="ignore"):
        data["mag"], data["mag_err"] = frame.numbers(mag, "mag"), frame.numbers(error, "mag")


def read_fluxes(
    frame: Frame, data: Measurements, flux: str, error: str, scale: Array | float, error_scale: Array | float
) -> None:
    """`scale` turns the column into nJy. A total that is often far below zero is a difference, whatever its name."""
    frame.require(flux, error)
    fluxes, errors = frame.numbers(flux) * scale, frame.numbers(error) * error_scale
    if np.count_nonzero(frame.good & (fluxes < -4 * errors)) > max(0.05 * frame.good.sum(), 1):
        raise no_total(frame, f"column {frame.name_of(flux)}, which is often negative,", "add the reference flux")
    set_fluxes(data, fluxes, errors)


def _warn_of_unread_flags(frame: Frame, understood: str) -> None:
    for name in frame.unread():
        simple = simplify(name)
        looks_like_one = _LOOKS_LIKE_QUALITY.search(simple) and not re.fullmatch(understood, simple)
        if looks_like_one and not frame.matches(f"={name}", _NOTHING_SET).all():
            advice = f"drop the bad rows, or give --column flagged={name} if any value but 0 is bad"
            frame.tally.warn(
                f"{frame.source}: column {name} looks like a quality flag, and is not understood; {advice}"
            )


def add_rows(
    frame: Frame, survey: Survey, timeline: Timeline, data: Measurements, understood: str = "", join: bool = False
) -> None:
    """`understood` matches flags that the layout passes over on purpose. `join` is for ids by filter or field."""
    if frame.has("ra") or frame.has("dec"):
        frame.require("ra", "dec")
    data["flagged"] |= (np.nan_to_num(frame.numbers("flagged")) > 0) | (np.nan_to_num(frame.numbers("catflags")) != 0)
    choose_id(frame, timeline)
    names, codes = read_ids(frame)
    headers = read_headers(frame)
    frame.tally.count(FLAGGED, np.count_nonzero(frame.good & (data["flagged"] != 0)))
    good = frame.good
    timeline.add(survey, names, codes[good], only(headers, good), only(data, good), join=join)
    read_labels(frame, names, codes, timeline)
    _warn_of_unread_flags(frame, understood)
