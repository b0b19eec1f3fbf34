"""Real Rubin alerts as Rubin itself sends them, for the tests and the benchmark."""

import io
from pathlib import Path
from typing import Any

import fastavro
import pyarrow.parquet

from qsostream.formats.avro_framing import wire_header
from qsostream.surveys.alerts.schemas import AlertSchemas

SCHEMA_ID = 1000


def real_rubin_alerts(folder: Path) -> tuple[list[bytes], Any]:
    """The alerts of Fink's Parquet transfers in Rubin's wire framing, with their schema, 10.0."""
    schema = fastavro.parse_schema(AlertSchemas().schema(SCHEMA_ID))
    rows = [row for path in sorted(folder.glob("*.parquet")) for row in pyarrow.parquet.read_table(path).to_pylist()]
    packets = []
    for row in rows:
        absent = {name: None for name, v in row.items() if isinstance(v, dict) and not any(v.values())}
        packet = io.BytesIO()
        fastavro.schemaless_writer(packet, schema, row | absent | {"mpc_orbits": None})
        packets.append(wire_header(SCHEMA_ID) + packet.getvalue())
    return packets, schema
