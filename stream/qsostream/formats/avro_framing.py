"""What goes round an Avro body: a container, or the five bytes of Confluent's framing that Rubin uses too."""

import io
import zlib
from collections.abc import Iterator
from typing import IO, Any

import fastavro

CONTAINER_MAGIC = b"Obj\x01"
CONTAINER_METADATA = fastavro.parse_schema({"type": "map", "values": "bytes"})
SYNC_BYTES = 16
WIRE_HEADER_BYTES = 5
_LONG = fastavro.parse_schema("long")
_MAX_BLOCK_BYTES = 1 << 30


class AvroError(ValueError):
    pass


def wire_header(schema_id: int) -> bytes:
    return b"\0" + schema_id.to_bytes(WIRE_HEADER_BYTES - 1)


def wire_schema_id(value: bytes) -> int | None:
    """The id of the schema that a value in Confluent's framing names, or None for any other value.

    >>> wire_schema_id(wire_header(1000) + b"body"), wire_schema_id(b"plain text")
    (1000, None)
    """
    return int.from_bytes(value[1:WIRE_HEADER_BYTES]) if len(value) > WIRE_HEADER_BYTES and value[0] == 0 else None


def _raw_blocks(stream: IO[bytes]) -> Iterator[tuple[int, bytes]]:
    sync = stream.read(SYNC_BYTES)
    if len(sync) < SYNC_BYTES:
        raise EOFError("the header is cut short")
    while stream.read(1):
        stream.seek(-1, io.SEEK_CUR)
        count: Any = fastavro.schemaless_reader(stream, _LONG)
        size: Any = fastavro.schemaless_reader(stream, _LONG)
        block = stream.read(min(max(size, 0), _MAX_BLOCK_BYTES))
        if stream.read(SYNC_BYTES) != sync:
            raise EOFError("a block is cut short")
        yield count, block


def container_blocks(stream: IO[bytes]) -> Iterator[tuple[bytes, int, bytes]]:
    """Schema, record count and bytes of each block. fastavro's reader would parse the schema for every alert."""
    try:
        stream.seek(len(CONTAINER_MAGIC))
        metadata: Any = fastavro.schemaless_reader(stream, CONTAINER_METADATA)
        schema, codec = metadata["avro.schema"], metadata.get("avro.codec", b"null")
        if codec == b"null":
            yield from ((schema, count, block) for count, block in _raw_blocks(stream))
        elif codec == b"deflate":
            for count, block in _raw_blocks(stream):
                yield schema, count, zlib.decompressobj(-zlib.MAX_WBITS).decompress(block, _MAX_BLOCK_BYTES)
        else:
            stream.seek(0)
            blocks: Any = fastavro.block_reader(stream)
            yield from ((schema, block.num_records, block.bytes_.read()) for block in blocks)
    except (EOFError, ValueError, KeyError, IndexError, OverflowError, MemoryError, zlib.error) as error:
        raise AvroError(f"the Avro container is truncated or damaged ({error})") from error
