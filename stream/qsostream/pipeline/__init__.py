"""The engine, the worker, ingest and replay."""
