"""Finds the files in what a user names: through folders, archives and compression, by their content."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any

from qsostream.errors import QsostreamError

RUN_MANIFEST = "run.json"
_HEAD = 1 << 16
_IN_MEMORY = 1 << 26
_MAX_NESTING = 5
MAX_LINE = 1 << 22  # characters
MAX_COLUMNS = 5000
MAX_JSON_BYTES = 1 << 28
_BINARY = (b"PAR1", b"SIMPLE", b"Obj\x01", b"PK", b"\x1f\x8b", b"BZh", b"\xfd7zXZ")
# What Spark and HATS keep beside their tables.
_BOOKKEEPING = {
    *("_SUCCESS", "_metadata", "_common_metadata", "properties", "hats.properties", "collection.properties"),
    *(
        "partition_info.csv",
        "point_map.fits",
        "skymap.fits",
        "data_thumbnail.parquet",
        "per_partition_statistics.parquet",
    ),
}
_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_DAMAGE = (EOFError, tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, OSError)


class UnreadableFile(QsostreamError):
    """One file that is no use. Other input can go on without it."""


@dataclass
class Source:
    """One plain file. `stream` can seek, and is open only until the next source is asked for."""

    name: str
    stream: IO[bytes]
    head: bytes


def encoding_of(head: bytes) -> str:
    """The Unicode encoding that a file marks or shows."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = head[0:400:2], head[1:400:2]
    if odd.count(0) > 0.8 * len(odd) and 0 not in even:
        return "utf-16-le"
    if even.count(0) > 0.8 * len(even) and 0 not in odd:
        return "utf-16-be"
    return "utf-8-sig"


def undecodable_handling(encoding: str) -> str:
    return "surrogateescape" if encoding == "utf-8-sig" else "replace"


def mend_legacy_bytes(text: str) -> str:
    """Read as Windows-1252 the bytes that were not UTF-8."""
    if text.isascii():
        return text
    return re.sub("[\udc80-\udcff]", lambda byte: bytes([ord(byte[0]) & 255]).decode("cp1252", "replace"), text)


def decode_text(data: bytes) -> str:
    encoding = encoding_of(data)
    return mend_legacy_bytes(data.decode(encoding, undecodable_handling(encoding)))


def read_unicode(path: Path) -> str:
    """For a file in which a wrong guess at a code page would go unnoticed, such as one that holds a password."""
    data = path.read_bytes()
    try:
        return data.decode(encoding_of(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise QsostreamError(f"{path}, line {line}: this is not Unicode; save the file as UTF-8") from None


def _is_litter(name: str) -> bool:
    return (name.startswith(".") and name != "..") or name in ("__MACOSX", "Thumbs.db", "desktop.ini", *_BOOKKEEPING)


def _is_run(path: Path) -> bool:
    return path.is_dir() and (path / RUN_MANIFEST).exists()


def list_files(path: Path) -> list[Path]:
    """The files at or under a path, in a fixed order, without hidden files and the output of runs."""
    if not path.exists():
        raise QsostreamError(f"{path}: no such file or folder")
    if not path.is_dir():
        return [path]
    children = [child for child in sorted(path.iterdir()) if not _is_litter(child.name)]
    return [file for child in children if not _is_run(child) for file in list_files(child)]


@contextmanager
def _damage_named(name: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        if isinstance(error, OSError) and error.errno:
            raise QsostreamError(f"{name}: {error.strerror}") from error
        raise QsostreamError(f"{name} is truncated or damaged ({error}); fetch it again") from error


def line_too_long(name: str) -> UnreadableFile:
    return UnreadableFile(f"{name} has a line of over {MAX_LINE:,} characters, which is the limit")


def too_many_columns(name: str, count: int) -> UnreadableFile:
    return UnreadableFile(f"{name} has {count:,} columns, over the limit of {MAX_COLUMNS:,}")


def _spooled(name: str, stream: IO[bytes]) -> IO[bytes]:
    """A copy that can seek. Text with an endless line is refused before it is all unpacked."""
    chunk = stream.read(_IN_MEMORY)
    if len(chunk) < _IN_MEMORY:
        return io.BytesIO(chunk)
    is_json = chunk[:100].lstrip()[:1] in (b"{", b"[")
    is_text = not (is_json or chunk.startswith(_BINARY) or chunk[257:262] == b"ustar")
    with ExitStack() as stack:
        copy = stack.enter_context(tempfile.TemporaryFile())
        while chunk:
            if is_text and len(chunk) == _IN_MEMORY and b"\n" not in chunk and b"\r" not in chunk:
                raise line_too_long(name)
            if is_json and copy.tell() > MAX_JSON_BYTES:
                break  # enough for its reader to refuse it
            copy.write(chunk)
            chunk = stream.read(_IN_MEMORY)
        stack.pop_all()
    copy.seek(0)
    return copy


def _members(stream: IO[bytes], is_tar: bool) -> Iterator[tuple[str, IO[bytes] | None]]:
    if not is_tar:
        with zipfile.ZipFile(stream) as bundle:
            yield from ((item.filename, bundle.open(item)) for item in bundle.infolist() if not item.is_dir())
        return
    with tarfile.open(fileobj=stream, mode="r:") as archive:
        yield from ((item.name, archive.extractfile(item)) for item in archive if item.isfile())
        # tarfile takes a cut between two members for the end, so look for the closing block.
        stream.seek(archive.offset)
        if stream.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise EOFError("the archive has no end marker")


def is_workbook(stream: IO[bytes]) -> bool:
    with zipfile.ZipFile(stream) as bundle:
        found = "[Content_Types].xml" in bundle.namelist()
    stream.seek(0)
    return found


def _unpack(name: str, stream: IO[bytes], depth: int) -> Iterator[Source]:
    if depth > _MAX_NESTING:
        raise QsostreamError(f"{name}: archives are nested more than {_MAX_NESTING} deep")
    head = stream.read(_HEAD)
    stream.seek(0)
    opener = next((opener for magic, opener in _COMPRESSIONS.items() if head.startswith(magic)), None)
    is_tar = head[257:262] == b"ustar"
    is_zip = head.startswith(b"PK\x03\x04") and not is_workbook(stream)
    if opener:
        with _spooled(name, opener(stream)) as plain:
            yield from _unpack(name, plain, depth + 1)
    elif is_tar or is_zip:
        for member, content in _members(stream, is_tar):
            if content and not any(_is_litter(part) for part in PurePosixPath(member).parts):
                with _spooled(f"{name}/{member}", content) as plain:
                    yield from _unpack(f"{name}/{member}", plain, depth + 1)
    else:
        yield Source(name, stream, head)


def open_sources(path: Path) -> Iterator[Source]:
    """Every plain file in a path. Nothing is extracted under its own name, so a member's path can do no harm."""
    for file in list_files(path):
        with _damage_named(str(file)), file.open("rb") as stream:
            yield from _unpack(str(file), stream if stream.seekable() else _spooled(str(file), stream), 0)
