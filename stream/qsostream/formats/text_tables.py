"""Delimited text as people save it: any encoding and separator, under titles and comments."""

import csv
import io
import logging
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from qsostream.formats.columns import count_known, without_units
from qsostream.formats.frame import Frame
from qsostream.formats.sources import (
    MAX_COLUMNS,
    MAX_LINE,
    Source,
    UnreadableFile,
    encoding_of,
    line_too_long,
    mend_legacy_bytes,
    too_many_columns,
    undecodable_handling,
)
from qsostream.formats.tally import BAD_ROWS, Tally

log = logging.getLogger(__name__)

_HEADER_SEARCH = 200  # lines
_BLOCK = 1 << 23  # characters
_UNIT = re.compile(r'(?i)[(\[]?(|deg(rees)?|d|days?|m?mag|[nuµμm]?jy|s|arcsec|mas(/yr)?|yr|"?[hd]:m:s"?|[mh]?jd)[)\]]?')


@dataclass
class _Header:
    names: list[str]
    separator: str
    line: int
    units: dict[str, str] = field(default_factory=dict)


class _Score(NamedTuple):
    """How like a header a line is, in order of importance."""

    known: int
    is_data: bool  # and not a comment
    purity: float  # the share of its names that are known


def _split(line: str, separator: str) -> list[str]:
    text = line.replace("\t", " ").strip() if separator == " " else line.rstrip("\n")
    if '"' not in text:
        return text.split() if separator == " " else text.split(separator)
    try:
        return next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [text]


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("#")


def _find_header(name: str, lines: list[str], also: Collection[str]) -> _Header | None:
    """The line that names the most known columns. A comment that merely lists them loses to a real header."""
    best: _Header | None = None
    widest = 0
    best_score = _Score(known=2, is_data=False, purity=-1)
    for number, line in enumerate(lines):
        bare = line.lstrip("#\ufeff ")
        for separator in ",;\t| ":
            names = _split(without_units(bare) if separator == " " else bare, separator)
            if len(names) > MAX_COLUMNS:
                widest = max(widest, len(names))
            if len(names) > MAX_COLUMNS or (known := count_known(names, also)) < 2:
                continue
            score = _Score(known, not _is_comment(line), known / sum(bool(name.strip()) for name in names))
            if score > best_score:
                best = _Header([name.strip() for name in names], separator, number + 1)
                best_score = score
        is_convincing = best_score.is_data and best_score.known > 4
        if best and is_convincing and best.line <= number - 2 and not _is_comment(line):
            break
    if widest and not best:
        raise too_many_columns(name, widest)
    return best


def _pass_decorations(header: _Header, lines: list[str]) -> None:
    """Move the header's end past rows of units and dashes, as VizieR writes, and see how the rows are separated."""
    for line in lines[header.line : header.line + 2]:
        cells = [cell.strip() for cell in _split(line, header.separator)]
        if all(_UNIT.fullmatch(cell) for cell in cells) and any(cells) and len(cells) == len(header.names):
            header.units = dict(zip(header.names, (cell.strip("()[]") for cell in cells), strict=True))
        elif not re.fullmatch(r"[-=\s,;|+]*[-=]{3}[-=\s,;|+]*", line):
            break
        header.line += 1
    first = next((line for line in lines[header.line :] if line.strip() and not _is_comment(line)), "")
    if header.separator == "," and "," not in first and len(first.split()) == len(header.names):
        header.separator = " "  # as ZTF's forced-photometry service writes


def _parse_regular(block: str, header: _Header) -> list[pa.Array] | None:
    """Arrow's reading of a block in which every line is a whole row. None for any other block."""
    if header.separator == " " or "#" in block or ' "' in block or header.separator * 2 + "\n" in block:
        return None
    names = [str(k) for k in range(len(header.names))]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(block.encode()),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=4 * len(block) + 1024),
            pyarrow.csv.ParseOptions(delimiter=header.separator),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    return [column.combine_chunks() for column in table.columns] if len(table) == block.count("\n") else None


def _logical_lines(block: str, first: int, separator: str) -> Iterator[tuple[int, str]]:
    """Lines with their numbers. A quoted cell may run on for a few lines; a stray quote swallows none."""
    lines, k = block.split("\n")[:-1], 0
    closing = re.compile(rf'(?:[^"]|"")*"({re.escape(separator)}|$)')
    while k < len(lines):
        last = k
        if lines[k].count('"') % 2 and not _is_comment(lines[k]):
            ahead = range(k + 1, min(k + 5, len(lines)))
            last = next((j for j in ahead if lines[j].count('"') % 2 and closing.match(lines[j])), k)
        yield first + k, " ".join(lines[k : last + 1])
        k = last + 1


def _parse_by_line(block: str, header: _Header, first: int, name: str, tally: Tally) -> Frame:
    rows, numbers, width = [], [], len(header.names)
    needed = max(k for k, title in enumerate(header.names) if title) + 1
    for number, line in _logical_lines(block, first, header.separator):
        if _is_comment(line) or not line.strip(header.separator + ' \t"\x1a'):
            continue
        cells = _split(line, header.separator)
        if len(cells) < needed or any(cell.strip() for cell in cells[width:]):
            tally.reject(BAD_ROWS, f"{name}, line {number}: {len(cells)} cells under {needed} columns: {line[:200]!r}")
        else:
            rows.append((cells + [""] * width)[:width])
            numbers.append(number)
    columns = [pa.array([row[k].strip() for row in rows], pa.string()) for k in range(width)]
    return Frame(name, header.names, columns, np.array(numbers, int), tally, header.units)


def _line(text: io.TextIOWrapper, name: str) -> str:
    if len(line := text.readline(MAX_LINE + 1)) > MAX_LINE:
        raise line_too_long(name)
    return line


def _top_lines(text: io.TextIOWrapper, name: str) -> list[str]:
    """Enough to find the header in, however many comments come first."""
    lines: list[str] = []
    plain = size = 0
    while plain < _HEADER_SEARCH and size < _BLOCK and (line := _line(text, name)):
        lines.append(line)
        plain, size = plain + (not _is_comment(line)), size + len(line)
    return lines


def read_text_frames(source: Source, tally: Tally, also: Collection[str] = ()) -> Iterator[Frame]:
    """`also` has more simplified names that a header may be known by."""
    encoding, name = encoding_of(source.head), source.name
    warned = False
    text = io.TextIOWrapper(source.stream, encoding, undecodable_handling(encoding))
    try:
        top = _top_lines(text, name)
        if re.match(r"\s*<(!doctype|html|head|body|\?xml)", "".join(top[:20]), re.IGNORECASE):
            raise UnreadableFile(f"{name} is an HTML or XML page, not data; a download probably failed")
        header = _find_header(name, [mend_legacy_bytes(line) for line in top], also)
        if header is None:
            what = "has no header line that names known columns; see --column" if "".join(top).strip() else "is empty"
            raise UnreadableFile(f"{name} {what}")
        comments = "".join(top[: header.line - 1])
        _pass_decorations(header, top)
        first = header.line + 1
        block = "".join(top[header.line :]) + text.read(_BLOCK) + _line(text, name)
        if not block:
            yield _parse_by_line("", header, first, name, tally)
        while block:
            if (mended := mend_legacy_bytes(block)) != block and not warned:
                log.warning("%s is not UTF-8, so it is read as Windows-1252; check any ids with accents", name)
                warned = True
            block = mended if mended.endswith("\n") else mended + "\n"
            if any(block.find("\n", start, start + MAX_LINE) < 0 for start in range(0, len(block), MAX_LINE // 8)):
                raise line_too_long(name)
            count = block.count("\n")
            if cells := _parse_regular(block, header):
                frame = Frame(name, header.names, cells, np.arange(first, first + count), tally, header.units)
            else:
                frame = _parse_by_line(block, header, first, name, tally)
            frame.comments = comments
            yield frame
            first += count
            block = text.read(_BLOCK) + _line(text, name)
    finally:
        if not source.stream.closed:
            text.detach()
