"""Bytes to columns, with no astronomy: tables, archives, Avro and the schema registry."""
