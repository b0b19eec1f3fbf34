"""Other catalogs, matched by position: Gaia, WISE, the near infrared, and known spectra."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qsostream.errors import QsostreamError
from qsostream.formats.frame import Frame
from qsostream.formats.sources import open_sources
from qsostream.formats.tables import read_columns
from qsostream.science.compiled import Array, Headers
from qsostream.science.sky import SkyIndex, matched
from qsostream.surveys.detections import CONTEXT

# For each kind of table: the catalog's columns, and what they may be called.
_COLUMNS: dict[str, dict[str, tuple[str, ...]]] = {
    "wise": {
        **{f"W{n}": (f"W{n}", f"W{n}mag", f"w{n}mpro") for n in (1, 2)},
        **{f"W{n}Err": (f"W{n}Err", f"e_W{n}mag", f"w{n}sigmpro") for n in (1, 2)},
    },
    "infrared": {
        **{b.upper(): (b, f"{b}mag", f"{b}AperMag3", b[0], f"{b[0]}mag", f"{b[0]}_m") for b in ("J", "H", "Ks")},
        **{
            b.upper() + "Err": (
                *(f"{b}Err", f"e_{b}mag", f"{b}AperMag3Err", f"{b[0]}Err"),
                *(f"e_{b[0]}mag", f"{b[0]}_cmsig", f"{b[0]}_msigcom"),
            )
            for b in ("J", "H", "Ks")
        },
    },
    "spectra": {"zspec": ("redshift", "z")},
    "gaia": {"parallax_sigmas": (), "motion_sigmas": ()},
}
_REQUIRED = {"wise": ("W1", "W2"), "infrared": ("J", "H", "KS"), "spectra": ("zspec",), "gaia": ()}
# Columns of the paper's Table 7 that only a table of spectra can supply. They are copied if it has them.
SPECTRA_EXTRAS = (
    *("MQC_label", "DR10Q_label", "DR12Q_label", "SDSSSPECMATCH", "BOSSSPECMATCH", "DR12QSOMATCH"),
    *("ZSDSS", "CLASSSDSS", "ZBOSS", "CLASSBOSS", "DR12QSO_Z_VI"),
)
SPECTRA_TEXTS = ("CLASSSDSS", "CLASSBOSS")  # the rest are numbers
_VEGA_TO_AB = {"w1mpro": 2.699, "w2mpro": 3.339, "W1mag": 2.699, "W2mag": 3.339}  # the archives' columns are Vega
_LARGEST_REDSHIFT = 12


def redshift_column(frame: Frame) -> str:
    """Refuses a column z that the table shows to be a magnitude."""
    column = frame.first_of("redshift", "z")
    if column == "z" and frame.has("z") and (frame.numbers("z") > _LARGEST_REDSHIFT).mean() > 0.5:
        beside = ", beside the other bands," if frame.has("r") or frame.has("i") else ""
        raise QsostreamError(f"{frame.source}: column z{beside} is a magnitude, and there is no column for redshift")
    return column


def _over_error(frame: Frame, names: tuple[str, ...], errors: tuple[str, ...]) -> Array:
    error = frame.numbers(frame.first_of(*errors))
    return frame.numbers(frame.first_of(*names)) / np.where(error > 0, error, np.nan)


def _gaia_columns(frame: Frame) -> dict[str, Array]:
    """By the names of the Gaia archive and of VizieR."""
    parallax_errors = ("parallax_error", "e_Plx", "parallax_err", "plx_err")
    ra_errors, dec_errors = ("pmra_error", "e_pmRA", "pmra_err"), ("pmdec_error", "e_pmDE", "pmdec_err")
    ratio = frame.first_of("parallax_over_error", "RPlx")
    if not (frame.has(ratio) or frame.has("pmra", frame.first_of(*ra_errors))):
        frame.require(frame.first_of("parallax", "Plx"), frame.first_of(*parallax_errors))
    parallax = frame.numbers(ratio) if frame.has(ratio) else _over_error(frame, ("parallax", "Plx"), parallax_errors)
    motion = np.hypot(_over_error(frame, ("pmra",), ra_errors), _over_error(frame, ("pmdec", "pmDE"), dec_errors))
    return {"parallax_sigmas": parallax, "motion_sigmas": motion}


def _columns_of(frame: Frame, kind: str) -> dict[str, Array]:
    frame.require("ra", "dec", *(frame.first_of(*_COLUMNS[kind][name]) for name in _REQUIRED[kind]))
    columns = dict(zip(("ra", "dec"), frame.positions(), strict=True))
    if kind == "gaia":
        return columns | _gaia_columns(frame)
    for name, spellings in _COLUMNS[kind].items():
        found = redshift_column(frame) if name == "zspec" else frame.first_of(*spellings)
        values = frame.numbers(found, "" if name == "zspec" else "mag") + _VEGA_TO_AB.get(found, 0)
        columns[name] = np.where((values > -0.01) & (values < 50), values, np.nan)
    for name in filter(frame.has, SPECTRA_EXTRAS if kind == "spectra" else ()):
        texts, codes = frame.texts(name)
        columns[name] = np.array(texts)[codes] if name in SPECTRA_TEXTS else frame.numbers(name)
    return columns


def with_context(headers: Headers, matches: dict[str, Array]) -> Headers:
    """A copy of headers or summaries, with what the matched tables add."""
    result = headers.copy()
    for name, column in zip(CONTEXT, ("parallax_sigmas", "motion_sigmas", "W1", "W2"), strict=True):
        result[name] = np.fmax(headers[name], matches[column])
    return result


def _indexed(path: Path, kind: str) -> tuple[SkyIndex, dict[str, Array]]:
    table = read_columns(open_sources(path), path, lambda frame: _columns_of(frame, kind))
    return SkyIndex(table.pop("ra"), table.pop("dec")), table


@dataclass
class ExternalTables:
    wise: Path | None = None
    infrared: Path | None = None
    spectra: Path | None = None
    gaia: Path | None = None
    radius: float = 1.0  # arcsec

    def __post_init__(self) -> None:
        self._tables = [_indexed(path, kind) for kind in _COLUMNS if (path := getattr(self, kind))]

    def columns(self, ra: Array, dec: Array) -> dict[str, Array]:
        """The nearest row within the radius for each position; NaN where there is none, or no table."""
        result = {name: np.full(len(ra), np.nan) for names in _COLUMNS.values() for name in names}
        for index, table in self._tables:
            matches = index.match(ra, dec, self.radius / 3600)
            result |= {name: matched(values, matches) for name, values in table.items()}
        return result
