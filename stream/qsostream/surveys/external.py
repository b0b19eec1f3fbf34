"""Other catalogs, matched by position: WISE, the near infrared, and known spectra."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qsostream.formats.frame import Frame
from qsostream.formats.sources import open_sources
from qsostream.formats.tables import read_columns
from qsostream.science.compiled import Array
from qsostream.science.sky import SkyIndex, matched

# For each kind of table: the catalog's columns, and what they may be called.
_COLUMNS: dict[str, dict[str, tuple[str, ...]]] = {
    "wise": {
        **{f"W{n}": (f"W{n}", f"W{n}mag", f"w{n}mpro") for n in (1, 2)},
        **{f"W{n}Err": (f"W{n}Err", f"e_W{n}mag", f"w{n}sigmpro") for n in (1, 2)},
    },
    "infrared": {
        **{b.upper(): (b, f"{b}mag", f"{b}AperMag3", b[0], f"{b[0]}mag") for b in ("J", "H", "Ks")},
        **{b.upper() + "Err": (f"{b}Err", f"e_{b}mag", f"{b}AperMag3Err", f"{b[0]}Err") for b in ("J", "H", "Ks")},
    },
    "spectra": {"zspec": ("redshift", "z")},
}
_REQUIRED = {"wise": ("W1", "W2"), "infrared": ("J", "H", "KS"), "spectra": ("zspec",)}
# Columns of the paper's Table 7 that only a table of spectra can supply. They are copied if it has them.
SPECTRA_EXTRAS = (
    *("MQC_label", "DR10Q_label", "DR12Q_label", "SDSSSPECMATCH", "BOSSSPECMATCH", "DR12QSOMATCH"),
    *("ZSDSS", "CLASSSDSS", "ZBOSS", "CLASSBOSS", "DR12QSO_Z_VI"),
)
SPECTRA_TEXTS = ("CLASSSDSS", "CLASSBOSS")  # the rest are numbers
_VEGA_TO_AB = {"w1mpro": 2.699, "w2mpro": 3.339, "W1mag": 2.699, "W2mag": 3.339}  # the archives' columns are Vega


def _columns_of(frame: Frame, kind: str) -> dict[str, Array]:
    frame.require("ra", "dec", *(frame.first_of(*_COLUMNS[kind][name]) for name in _REQUIRED[kind]))
    columns = dict(zip(("ra", "dec"), frame.positions(), strict=True))
    for name, spellings in _COLUMNS[kind].items():
        found = frame.first_of(*spellings)
        values = frame.numbers(found) + _VEGA_TO_AB.get(found, 0)
        columns[name] = np.where((values > -0.01) & (values < 50), values, np.nan)
    for name in filter(frame.has, SPECTRA_EXTRAS if kind == "spectra" else ()):
        texts, codes = frame.texts(name)
        columns[name] = np.array(texts)[codes] if name in SPECTRA_TEXTS else frame.numbers(name)
    return columns


def _indexed(path: Path, kind: str) -> tuple[SkyIndex, dict[str, Array]]:
    table = read_columns(open_sources(path), path, lambda frame: _columns_of(frame, kind))
    return SkyIndex(table.pop("ra"), table.pop("dec")), table


@dataclass
class ExternalTables:
    wise: Path | None = None
    infrared: Path | None = None
    spectra: Path | None = None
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
