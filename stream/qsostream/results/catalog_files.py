"""Writes and reads catalogs as FITS, Parquet, CSV or VOTable."""

import csv
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from qsostream.errors import QsostreamError, refuse_newer
from qsostream.files import replacing, write_whole
from qsostream.results.catalog import Catalog
from qsostream.results.columns import COLUMNS, TEXT_COLUMNS
from qsostream.results.csv_files import read_csv, write_csv
from qsostream.science.compiled import Array

CATALOG_FORMAT = 1
_FORMAT_KEY = "QSOSFMT"
_KINDS = {
    **dict.fromkeys((".fits", ".fit"), "fits"),
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    **dict.fromkeys((".vot", ".votable", ".xml"), "votable"),
    ".csv": "csv",
}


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
    roots = [name for name in catalog if "0.5" in COLUMNS[name].unit]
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
    no_rows = as_astropy({name: values[:0] for name, values in catalog.items()})
    metadata = {"table_meta_yaml": "\n".join(get_yaml_from_table(no_rows))}
    for name, array in arrays.items():
        if pa.types.is_string(array.type):
            metadata[f"table::len::{name}"] = str(max(map(len, catalog[name]), default=1) or 1)
    pyarrow.parquet.write_table(pa.table(list(arrays.values()), schema=pa.schema(fields, metadata)), path)


def _write_csv_metadata(catalog: Catalog, path: Path) -> None:
    """CSV has no room for units, so they go beside it, as the W3C's CSV on the Web has it."""
    columns = [
        {"name": name, "dc:description": COLUMNS[name].description, "schema:unitText": COLUMNS[name].unit}
        for name in catalog
    ]
    about = {"@context": "http://www.w3.org/ns/csvw", "url": path.name, "schema:version": CATALOG_FORMAT}
    content = json.dumps(about | {"tableSchema": {"columns": columns}}, indent=1)
    write_whole(Path(f"{path}-metadata.json"), content.encode())


def catalog_kind(path: Path) -> str:
    if path.suffix.lower() not in _KINDS:
        raise QsostreamError(f"{path}: a catalog's name must end in .fits, .parquet, .csv or .vot")
    return _KINDS[path.suffix.lower()]


def write_catalog(catalog: Catalog, path: Path) -> None:
    kind = catalog_kind(path)
    writers = {"fits": _write_fits, "parquet": _write_parquet, "votable": _write_votable, "csv": write_csv}
    with replacing(path) as draft:
        writers[kind](catalog, draft)
    if kind == "csv":
        _write_csv_metadata(catalog, path)


def _plain(column: Any) -> Array:
    values = np.ma.filled(column.data, np.nan if column.dtype.kind == "f" else None)
    if values.dtype.kind == "S":
        return np.char.decode(values, "utf-8")
    return values.astype(values.dtype.newbyteorder("="))


def _read_with_astropy(path: Path, kind: str) -> Catalog:
    from astropy.table import Table

    options = {"fits": {"mask_invalid": False}, "votable": {"use_names_over_ids": True}}.get(kind, {})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about units
        table = Table.read(path, format=kind, **options)
    refuse_newer(f"the catalog {path}", table.meta.get(_FORMAT_KEY, 0), CATALOG_FORMAT)
    return {name: _plain(table[name]) for name in table.colnames}


def load_catalog(path: Path) -> Catalog:
    """From a file, or from the folder of a run."""
    path = path / "catalog.fits" if path.is_dir() else path
    if not path.exists():
        raise QsostreamError(f"{path}: no such file")
    kind = catalog_kind(path)
    numeric = COLUMNS.keys() - TEXT_COLUMNS
    try:
        catalog = read_csv(path, numeric) if kind == "csv" else _read_with_astropy(path, kind)
    except (ValueError, OSError, TypeError, csv.Error) as error:
        raise QsostreamError(f"{path} is not a whole catalog ({error})") from error
    if missing := [name for name in ("id", "candidate_label", "z_phot") if name not in catalog]:
        raise QsostreamError(f"{path} is not a qsostream catalog: it has no column {missing[0]}")
    return catalog
