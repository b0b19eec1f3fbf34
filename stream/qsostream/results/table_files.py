"""Writes and reads catalogs, and writes small tables, as FITS, Parquet, CSV or VOTable."""

import csv
import json
import os
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from qsostream.errors import QsostreamError, refuse_newer
from qsostream.results.catalog import Catalog
from qsostream.results.columns import COLUMNS

CATALOG_FORMAT = 1
_FORMAT_KEY = "QSOSFMT"
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def as_spreadsheet_text(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a cell as a formula. `read_catalog` takes it off.

    >>> as_spreadsheet_text("=1+1"), as_spreadsheet_text("007")
    ("'=1+1", '007')
    """
    return "'" + text if _FORMULA.match(text) else text


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` only once it is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def as_astropy(catalog: Catalog, encoded: bool = False) -> Any:
    from astropy.table import Column, Table

    columns = []
    for name, values in catalog.items():
        if values.dtype.kind in "OU":
            values = np.array([text.encode() for text in values], np.bytes_) if encoded else values.astype(str)
        unit, description = COLUMNS.get(name, ("", ""))
        columns.append(Column(values, name, unit=unit or None, description=description, copy=False))
    return Table(columns, meta={_FORMAT_KEY: CATALOG_FORMAT}, copy=False)


def _write_fits(catalog: Catalog, path: Path) -> None:
    from astropy.io import fits

    # FITS has no Unicode, so text goes as UTF-8 bytes, and no fractional powers in its units.
    table = as_astropy(catalog, encoded=True)
    roots = {name: COLUMNS[name].unit for name in catalog if "0.5" in COLUMNS[name].unit}
    for name in roots:
        table[name].unit = None
    hdu = fits.table_to_hdu(table, character_as_bytes=True)
    for number, name in enumerate(catalog, 1):
        hdu.header[f"TCOMM{number}"] = COLUMNS[name].description
        if name in roots:
            hdu.columns[name].unit = "mag yr**(-1/2)"
    hdu.name = "CATALOG"
    hdu.writeto(path)


def _write_votable(catalog: Catalog, path: Path) -> None:
    table = as_astropy(catalog)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of column names that are not also XML ids
        table.write(path, format="votable", tabledata_format="binary2")


def _write_parquet(catalog: Catalog, path: Path) -> None:
    import pyarrow as pa
    import pyarrow.parquet
    from astropy.table.meta import get_yaml_from_table

    def arrow(values: Any) -> Any:
        if values.ndim > 1:
            return pa.FixedSizeListArray.from_arrays(values.ravel(), values.shape[1])
        return pa.array(values, pa.string()) if values.dtype.kind in "OU" else pa.array(values, from_pandas=True)

    arrays = {name: arrow(values) for name, values in catalog.items()}
    fields = [pa.field(name, array.type, metadata=COLUMNS[name]._asdict()) for name, array in arrays.items()]
    # The rest of the metadata is what astropy reads its units and string widths from.
    metadata = {"table_meta_yaml": "\n".join(get_yaml_from_table(as_astropy({n: v[:0] for n, v in catalog.items()})))}
    metadata |= {
        f"table::len::{n}": str(max(map(len, v), default=1) or 1) for n, v in catalog.items() if v.dtype.kind in "OU"
    }
    pyarrow.parquet.write_table(pa.table(list(arrays.values()), schema=pa.schema(fields, metadata)), path)


def _cells(values: Any) -> list[str]:
    if values.dtype.kind in "OU":
        return [as_spreadsheet_text(text) for text in values]
    if values.ndim > 1:
        return [
            "" if np.isnan(row).all() else "[" + " ".join([f"{v:.4g}" for v in row.tolist()]) + "]" for row in values
        ]
    return ["" if text == "nan" else text for text in values.astype(str).tolist()]


def _write_csv(catalog: Catalog, path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(catalog)
        for start in range(0, len(next(iter(catalog.values()))), 2000):
            writer.writerows(zip(*(_cells(values[start : start + 2000]) for values in catalog.values()), strict=True))


_WRITERS: dict[str, Callable[[Catalog, Path], None]] = {
    **dict.fromkeys((".fits", ".fit"), _write_fits),
    **dict.fromkeys((".parquet", ".pq"), _write_parquet),
    **dict.fromkeys((".vot", ".votable", ".xml"), _write_votable),
    ".csv": _write_csv,
}


def check_extension(path: Path) -> None:
    if path.suffix.lower() not in _WRITERS:
        raise QsostreamError(f"{path}: a catalog's name must end in .fits, .parquet, .csv or .vot")


def write_catalog(catalog: Catalog, path: Path) -> None:
    check_extension(path)
    with replacing(path) as draft:
        _WRITERS[path.suffix.lower()](catalog, draft)
    if path.suffix.lower() == ".csv":  # CSV has no room for units, so they go beside it, as CSV on the Web has it
        columns = [
            {"name": n, "dc:description": COLUMNS[n].description, "schema:unitText": COLUMNS[n].unit} for n in catalog
        ]
        about = {"@context": "http://www.w3.org/ns/csvw", "url": path.name, "schema:version": CATALOG_FORMAT}
        Path(f"{path}-metadata.json").write_text(json.dumps(about | {"tableSchema": {"columns": columns}}, indent=1))


def write_rows(rows: Sequence[Mapping[str, Any]], path: Path) -> None:
    """A small table of results, as CSV."""
    with replacing(path) as draft:
        _write_csv({name: np.array([row[name] for row in rows]) for name in rows[0]}, draft)


def _from_cells(name: str, cells: Sequence[str]) -> Any:
    if name in ("id", "features", "flags", "survey", "model_id") or name.startswith("CLASS"):
        return np.array([cell[1:] if cell[:1] == "'" and _FORMULA.match(cell) else cell for cell in cells], str)
    rows = [cell.strip("[]").split() for cell in cells]
    width = max(map(len, rows), default=1) or 1
    values = np.array([row or ["nan"] * width for row in rows], float).reshape(len(rows), width)
    if width > 1:
        return values
    return values[:, 0].astype(int) if all(cell.isdigit() for cell in cells) else values[:, 0]


def _read(path: Path) -> Catalog:
    from astropy.table import Table

    writer = _WRITERS[path.suffix.lower()]
    if writer is _write_csv:
        with path.open(newline="", encoding="utf-8-sig") as file:
            return {name: _from_cells(name, cells) for name, *cells in zip(*csv.reader(file), strict=True)}
    options: dict[Any, dict[str, Any]] = {
        _write_fits: {"format": "fits", "mask_invalid": False},
        _write_parquet: {"format": "parquet"},
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table = Table.read(path, **options.get(writer, {"format": "votable", "use_names_over_ids": True}))
    refuse_newer(f"the catalog {path}", table.meta.get(_FORMAT_KEY, 0), CATALOG_FORMAT)
    columns = {
        name: np.ma.filled(table[name].data, np.nan if table[name].dtype.kind == "f" else None)
        for name in table.colnames
    }
    return {
        name: np.char.decode(v, "utf-8") if v.dtype.kind == "S" else v.astype(v.dtype.newbyteorder("="))
        for name, v in columns.items()
    }


def load_catalog(path: Path) -> Catalog:
    """From a file, or from the folder of a run."""
    path = path / "catalog.fits" if path.is_dir() else path
    if not path.exists():
        raise QsostreamError(f"{path}: no such file")
    check_extension(path)
    try:
        catalog = _read(path)
    except (ValueError, OSError, TypeError, csv.Error) as error:
        raise QsostreamError(f"{path} is not a whole catalog ({error})") from error
    if not {"id", "candidate_label", "z_phot"} <= catalog.keys():
        raise QsostreamError(f"{path} is not a qsostream catalog")
    return catalog
