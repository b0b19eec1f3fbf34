"""A request's parameters, checked."""

import math
import re
from collections.abc import Collection

from starlette.requests import Request

from qsostream.formats.cells import parse_angle
from qsostream.results.overview import Selection

_SEARCH_ARCSEC = 5.0
_POSITION = re.compile(r"([\d.:hms]+)\s*[ ,]\s*([-+]?[\d.:dms]+)(?:\s*[ ,]\s*([\d.]+))?")
_MAX_TEXT = 200


class BadParameter(ValueError):
    pass


class Parameters:
    """Names are taken in any case, as the cone-search standard asks."""

    def __init__(self, request: Request, known: Collection[str] | None = None) -> None:
        self._given = {name.lower(): value.strip() for name, value in request.query_params.items() if value.strip()}
        if known is not None and (unknown := self._given.keys() - {*known, "token"}):
            raise BadParameter(f"{min(unknown)[:40]!r} is not a parameter; they are {', '.join(known)}")

    def number(self, name: str, low: float, high: float) -> float | None:
        if name not in self._given:
            return None
        try:
            value = float(self._given[name])
        except ValueError:
            value = math.nan
        if not low <= value <= high:
            raise BadParameter(f"{name} must be a number from {low:g} to {high:g}")
        return value

    def count(self, name: str, default: int, most: int) -> int:
        if (value := self.number(name, 0, most)) is not None and not value.is_integer():
            raise BadParameter(f"{name} must be a whole number")
        return default if value is None else int(value)

    def choice(self, name: str, choices: Collection[str]) -> str:
        """The first is the default."""
        if (value := self._given.get(name, next(iter(choices)))) not in choices:
            raise BadParameter(f"{name} must be one of {', '.join(choices)}")
        return value

    def cone(self) -> tuple[float, float, float] | None:
        ra, dec, radius = self.number("ra", 0, 360), self.number("dec", -90, 90), self.number("sr", 0, 180)
        if ra is None or dec is None or radius is None:
            if (ra, dec, radius) != (None, None, None):
                raise BadParameter("a cone needs RA, DEC and SR, all in degrees")
            return None
        return ra, dec, radius

    def selection(self) -> Selection:
        """`q` is part of an id, or a position with an optional radius in arcseconds."""
        text, cone = self._given.get("q", ""), self.cone()
        if len(text) > _MAX_TEXT:
            raise BadParameter(f"q may have up to {_MAX_TEXT} characters")
        if found := _POSITION.fullmatch(text):
            try:
                cone = (
                    parse_angle(found[1], True),
                    parse_angle(found[2], False),
                    float(found[3] or _SEARCH_ARCSEC) / 3600,
                )
            except ValueError:
                cone = (math.nan, math.nan, math.nan)
            if not (0 <= cone[0] <= 360 and abs(cone[1]) <= 90):
                raise BadParameter("q looks like a position, and is not one on the sky")
            text = ""
        shown = self.choice(
            "show", ("all", "candidates", "changed") if text or cone else ("candidates", "all", "changed")
        )
        limits = self.number("min_prob", 0, 1), self.number("min_z", 0, 10), self.number("max_z", 0, 10)
        return Selection(shown == "candidates", shown == "changed", *limits, self.number("max_mag", 0, 40), cone, text)


SELECTION = ("q", "show", "min_prob", "min_z", "max_z", "max_mag", "ra", "dec", "sr")
