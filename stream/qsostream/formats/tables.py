"""Any table format as a series of frames."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from qsostream.errors import QsostreamError
from qsostream.formats.frame import Frame
from qsostream.formats.sources import Source, UnreadableFile, decode_text, open_sources
from qsostream.formats.tally import Tally
from qsostream.formats.text_tables import read_text_frames
from qsostream.science.compiled import Array

_ROWS = 200_000
PARQUET_MAGIC = b"PAR1"


def open_parquet(source: Source) -> Any:
    try:
        return pyarrow.parquet.ParquetFile(source.stream)
    except (pa.ArrowException, OSError) as error:
        raise QsostreamError(f"{source.name} is truncated or damaged ({error})") from error


def parquet_batches(source: Source, rows: int, columns: list[str] | None = None) -> Iterator[Any]:
    try:
        yield from open_parquet(source).iter_batches(rows, columns=columns, use_threads=False)
    except (pa.ArrowException, OSError) as error:
        raise QsostreamError(f"{source.name} is damaged ({error})") from error


def _arrow_frame(name: str, batch: Any, first: int, tally: Tally) -> Frame:
    cells = [column.dictionary_decode() if pa.types.is_dictionary(column.type) else column for column in batch]
    return Frame(name, batch.schema.names, cells, np.arange(first, first + len(batch)), tally, line_word="row")


def _astropy_cells(column: Any) -> Any:
    if hasattr(column, "mjd"):  # an astropy Time
        return pa.array(np.asarray(column.mjd))
    values = np.asarray(column)
    if values.dtype.kind in "SO":
        values = np.array([v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values], str)
    mask = np.broadcast_to(getattr(column, "mask", False), values.shape).copy()
    return pa.array(values.astype(values.dtype.newbyteorder("=")), mask=mask)


def frames_of(table: Any, name: str, tally: Tally) -> Iterator[Frame]:
    """Frames of a table in memory: an astropy Table, a DataFrame, or a dict of columns."""
    if not hasattr(table, "colnames"):
        try:
            batch = pa.table({str(key): table[key] for key in table.keys()}).combine_chunks()  # noqa: SIM118
        except (pa.ArrowException, AttributeError, TypeError) as error:
            raise QsostreamError(f"{name} is not a table of plain columns ({error})") from error
        yield from (_arrow_frame(name, part, 1, tally) for part in batch.to_batches())
        return
    names = [key for key in table.colnames if len(getattr(table[key], "shape", ())) == 1]
    units = {key: unit for key in names if (unit := getattr(table[key], "unit", None)) is not None}
    for start in range(0, max(len(table), 1), _ROWS):
        cells = [_astropy_cells(table[key][start : start + _ROWS]) for key in names]
        lines = np.arange(start, min(start + _ROWS, len(table))) + 1
        yield Frame(name, names, cells, lines, tally, units, "row")


def _read_with_astropy(source: Source, kind: str) -> Any:
    from astropy.table import Table

    content: Any = decode_text(source.stream.read()).splitlines() if kind == "ascii.ecsv" else source.stream
    options = {"use_names_over_ids": True} if kind == "votable" else {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about units and standards; a real fault raises
            return Table.read(content, format=kind, **options)
    except Exception as error:  # astropy raises many unrelated types for a bad file
        raise UnreadableFile(f"{source.name} is not a whole {kind} table ({error})") from error


def astropy_format(source: Source) -> str | None:
    text = source.head[:4000].replace(b"\0", b"")
    if text.startswith(b"SIMPLE  ="):
        return "fits"
    if b"# %ECSV" in text[:20]:
        return "ascii.ecsv"
    return "votable" if b"<VOTABLE" in text else None


def read_frames(source: Source, tally: Tally) -> Iterator[Frame]:
    if source.head.startswith(PARQUET_MAGIC):
        for number, batch in enumerate(parquet_batches(source, _ROWS)):
            yield _arrow_frame(source.name, batch, number * _ROWS + 1, tally)
    elif kind := astropy_format(source):
        yield from frames_of(_read_with_astropy(source, kind), source.name, tally)
    elif source.head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise UnreadableFile(f"{source.name} is a spreadsheet workbook; save it as CSV")
    else:
        yield from read_text_frames(source, tally)


def read_columns(
    sources: Iterable[Source], origin: Path | str, read: Callable[[Frame], dict[str, Array]]
) -> dict[str, Array]:
    """The columns that `read` makes of a side table, without the rows that it rejects, which are warned of."""
    tally, parts = Tally(), []
    for source in sources:
        for frame in read_frames(source, tally):
            columns = read(frame)
            if frame.good.any():
                parts.append({name: values[frame.good] for name, values in columns.items()})
    if not parts:
        raise QsostreamError(f"{origin} has no usable rows" + (f": {tally.examples[0]}" if tally.examples else ""))
    tally.announce()
    shared = [name for name in parts[0] if all(name in part for part in parts)]
    return {name: np.concatenate([part[name] for part in parts]) for name in shared}


def read_table(path: Path) -> Iterator[Frame]:
    """The frames of a file, with a warning at the end for any rows that were rejected."""
    tally = Tally()
    for source in open_sources(path):
        yield from read_frames(source, tally)
    tally.announce()
