"""Records in Avro's single-object encoding: C3 01, the schema's 64-bit fingerprint, and the body."""

import io
from collections.abc import Sequence
from typing import Any

import fastavro
from fastavro.schema import fingerprint, to_parsing_canonical_form

from qsostream.formats.avro_framing import wire_schema_id

MARKER = b"\xc3\x01"
HEADER_BYTES = 10


def header_of(plain: Any) -> bytes:
    return MARKER + bytes.fromhex(fingerprint(to_parsing_canonical_form(plain), "CRC-64-AVRO"))


class Schema:
    """Writes the current version of a record, and reads it and every earlier one."""

    def __init__(self, plain: dict[str, Any], earlier: Sequence[dict[str, Any]] = ()) -> None:
        self.plain = plain
        self.parsed = fastavro.parse_schema(plain)
        self.header = header_of(plain)
        self.versions = {header_of(version): version for version in (*earlier, plain)}
        self._writers = {header: fastavro.parse_schema(version) for header, version in self.versions.items()}

    def encode(self, record: dict[str, Any]) -> bytes:
        packet = io.BytesIO()
        packet.write(self.header)
        fastavro.schemaless_writer(packet, self.parsed, record)
        return packet.getvalue()

    def version_of(self, value: bytes | None) -> bytes:
        """The header of a record of any version. Raises ValueError, with the reason, for other bytes."""
        if not value:
            raise ValueError("the message is null" if value is None else "the message is empty")
        if len(value) <= HEADER_BYTES:
            raise ValueError(f"the message is too short ({len(value)} bytes)")
        if (header := value[:HEADER_BYTES]) in self.versions:
            return header
        if (schema_id := wire_schema_id(value)) is not None:
            raise ValueError(
                f"unknown schema id {schema_id} in Confluent framing; is --registry set, and is that id plain Avro?"
            )
        if not value.startswith(MARKER):
            raise ValueError("the message is not in Avro's single-object encoding")
        raise ValueError(f"unknown schema, with fingerprint {header[2:].hex()}; a newer release wrote it?")

    def decode(self, value: bytes | None) -> dict[str, Any]:
        """Exactly one record, or a ValueError. Fields that its version lacks take their defaults."""
        header = self.version_of(value)
        packet = io.BytesIO(value or b"")
        packet.seek(HEADER_BYTES)
        reader = None if header == self.header else self.parsed
        try:
            record: Any = fastavro.schemaless_reader(packet, self._writers[header], reader)
        except (EOFError, IndexError, ValueError, OverflowError, MemoryError) as error:
            raise ValueError("the Avro record is truncated or does not follow its schema") from error
        if packet.read(1):
            raise ValueError("bytes are left over after the Avro record")
        return dict(record)
