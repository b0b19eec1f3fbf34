"""Delimited text as people save it: any encoding and separator, under titles and comments."""

import csv
import io
import itertools
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from qsostream.formats.columns import count_known, without_units
from qsostream.formats.frame import Frame
from qsostream.formats.sources import Source, UnreadableFile, encoding_of, mend_legacy_bytes, undecodable_handling
from qsostream.formats.tally import BAD_ROWS, Tally

log = logging.getLogger(__name__)

_HEADER_SEARCH = 200  # lines
_BLOCK = 1 << 23  # characters


@dataclass
class _Header:
    names: list[str]
    separator: str
    line: int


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


def _find_header(lines: list[str]) -> _Header | None:
    """The line that names the most known columns. A comment that merely lists them loses to a real header."""
    best: _Header | None = None
    best_score = _Score(known=2, is_data=False, purity=-1)
    for number, line in enumerate(lines):
        bare = line.lstrip("#\ufeff ")
        for separator in ",;\t| ":
            names = _split(without_units(bare) if separator == " " else bare, separator)
            if (known := count_known(names)) < 2:
                continue
            score = _Score(known, not _is_comment(line), known / sum(bool(name.strip()) for name in names))
            if score > best_score:
                best = _Header([name.strip() for name in names], separator, number + 1)
                best_score = score
        is_convincing = best_score.is_data and best_score.known > 4
        if best and is_convincing and best.line <= number - 2 and not _is_comment(line):
            break
    return best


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
    return Frame(name, header.names, columns, np.array(numbers, int), tally)


def read_text_frames(source: Source, tally: Tally) -> Iterator[Frame]:
    encoding = encoding_of(source.head)
    warned = False
    text = io.TextIOWrapper(source.stream, encoding, undecodable_handling(encoding))
    try:
        top = list(itertools.islice(text, _HEADER_SEARCH))
        if re.match(r"\s*<(!doctype|html|head|body|\?xml)", "".join(top[:20]), re.IGNORECASE):
            raise UnreadableFile(f"{source.name} is an HTML or XML page, not data; a download probably failed")
        header = _find_header([mend_legacy_bytes(line) for line in top])
        if header is None:
            what = "has no header line that names known columns" if "".join(top).strip() else "is empty"
            raise UnreadableFile(f"{source.name} {what}")
        first = header.line + 1
        block = "".join(top[header.line :]) + text.read(_BLOCK) + text.readline()
        if not block:
            yield _parse_by_line("", header, first, source.name, tally)
        while block:
            if (mended := mend_legacy_bytes(block)) != block and not warned:
                log.warning("%s is not UTF-8, so it is read as Windows-1252; check any ids with accents", source.name)
                warned = True
            block = mended if mended.endswith("\n") else mended + "\n"
            count = block.count("\n")
            if cells := _parse_regular(block, header):
                yield Frame(source.name, header.names, cells, np.arange(first, first + count), tally)
            else:
                yield _parse_by_line(block, header, first, source.name, tally)
            first += count
            block = text.read(_BLOCK) + text.readline()
    finally:
        if not source.stream.closed:
            text.detach()
