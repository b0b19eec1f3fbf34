"""Galactic reddening, E(B-V), by position."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qsostream.errors import QsostreamError
from qsostream.formats.frame import Frame
from qsostream.formats.sources import Source, open_sources
from qsostream.formats.tables import astropy_format, read_columns
from qsostream.science.compiled import Array, Headers
from qsostream.science.sky import SkyIndex, matched
from qsostream.surveys.detections import Detections, possible_ebv

Lookup = Callable[[Array, Array], Array]
_CELL = 0.2  # degrees
_TABLE_REACH = 0.5  # degrees


def filled_ebv(headers: Headers, lookup: Lookup | None) -> Array:
    """Each header's own E(B-V), or else what the lookup has at its position."""
    ebv = headers["ebv"].astype(float)
    if lookup and (unknown := np.isnan(ebv)).any():
        ebv[unknown] = lookup(headers["ra"][unknown], headers["dec"][unknown])
    return ebv


@dataclass
class DustGrid:
    """Mean reddening in the cells of a coarse grid, for the sky that a table of positions covers."""

    cells: Array
    ebv: Array

    @staticmethod
    def _cell(ra: Array, dec: Array) -> Array:
        columns = round(360 / _CELL)
        return (np.floor((dec + 90) / _CELL) * columns + np.floor(ra / _CELL) % columns).astype(np.int32)

    @classmethod
    def from_points(cls, ra: Array, dec: Array, ebv: Array) -> "DustGrid":
        # Each point also speaks weakly for the cells around its own, which fills the empty ones.
        shifts = [(x * _CELL, y * _CELL) for x in (-1, 0, 1) for y in (-1, 0, 1)]
        cells, inverse = np.unique([cls._cell(ra + x, dec + y) for x, y in shifts], return_inverse=True)
        weights = np.repeat([0.02 if any(shift) else 1 for shift in shifts], len(ra))
        sums = np.bincount(inverse.ravel(), weights * np.tile(ebv, len(shifts)))
        return cls(cells, (sums / np.bincount(inverse.ravel(), weights)).astype(np.float16))

    def __call__(self, ra: Array, dec: Array) -> Array:
        wanted = self._cell(ra, dec)
        indices = np.minimum(np.searchsorted(self.cells, wanted), len(self.cells) - 1)
        return np.where(self.cells[indices] == wanted, self.ebv[indices].astype(float), np.nan)


def _dust_columns(frame: Frame) -> dict[str, Array]:
    frame.require("ra", "dec", "ebv")
    ra, dec = frame.positions()
    ebv = possible_ebv(frame.numbers("ebv"))
    frame.reject(np.isnan(ebv), "ebv", "is not a possible E(B-V)")
    return {"ra": ra, "dec": dec, "ebv": ebv}


def read_dust_points(source: Source) -> tuple[Array, Array, Array]:
    table = read_columns([source], source.name, _dust_columns)
    return table["ra"], table["dec"], table["ebv"]


def _sky(ra: Array, dec: Array) -> Any:
    from astropy.coordinates import SkyCoord

    return SkyCoord(ra, dec, unit="deg")


def _image_lookup(hdu: Any) -> Lookup:
    from astropy.wcs import WCS

    projection = WCS(hdu.header).celestial
    image = np.array(hdu.data, np.float32)

    def lookup(ra: Array, dec: Array) -> Array:
        x, y = np.nan_to_num(np.rint(projection.world_to_pixel(_sky(ra, dec))), nan=-1).astype(int)
        inside = (x >= 0) & (x < image.shape[1]) & (y >= 0) & (y < image.shape[0])
        if "LAM_NSGP" in hdu.header:  # each of Schlegel's two images is valid in one hemisphere
            inside &= _sky(ra, dec).galactic.b.deg * hdu.header["LAM_NSGP"] >= 0
        return np.where(inside, image[y * inside, x * inside], np.nan)

    return lookup


def _healpix_lookup(hdu: Any) -> Lookup:
    from astropy_healpix import HEALPix

    names = [name for name in hdu.columns.names if name.upper() == "EBV"] or hdu.columns.names
    values = np.array(hdu.data[names[0]], np.float32).ravel()
    order = "nested" if hdu.header["ORDERING"].startswith("NEST") else "ring"
    galactic = str(hdu.header.get("COORDSYS", "G")).upper().startswith("G")
    grid = HEALPix(round(np.sqrt(len(values) / 12)), order)

    def lookup(ra: Array, dec: Array) -> Array:
        position = (_sky(ra, dec).galactic if galactic else _sky(ra, dec)).spherical
        return values[grid.lonlat_to_healpix(position.lon, position.lat)]

    return lookup


def _lookup_in(source: Source) -> Lookup:
    if astropy_format(source) == "fits":
        from astropy.io import fits

        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # old maps have headers that astropy mends aloud
                for hdu in fits.HDUList.fromstring(source.stream.read()):
                    if "ORDERING" in hdu.header:
                        return _healpix_lookup(hdu)
                    if hdu.is_image and hdu.header.get("NAXIS") == 2:
                        return _image_lookup(hdu)
        except (OSError, ValueError, TypeError) as error:
            raise QsostreamError(f"{source.name} is not a readable dust map ({error})") from error
        source.stream.seek(0)
    ra, dec, ebv = read_dust_points(source)
    index = SkyIndex(ra, dec)
    return lambda at_ra, at_dec: matched(ebv, index.match(at_ra, at_dec, _TABLE_REACH))


class DustMap:
    """A user's map: HEALPix FITS, FITS images with a WCS, or a table of ra, dec and ebv."""

    def __init__(self, path: Path) -> None:
        self._lookups = [_lookup_in(source) for source in open_sources(path)]
        if not self._lookups:
            raise QsostreamError(f"{path} holds no dust map")

    def __call__(self, ra: Array, dec: Array) -> Array:
        return possible_ebv(functools.reduce(np.fmax, [lookup(ra, dec) for lookup in self._lookups]))

    def fill(self, detections: Detections) -> None:
        """Give a reddening to the messages that came without one."""
        detections.headers["ebv"] = filled_ebv(detections.headers, self)
