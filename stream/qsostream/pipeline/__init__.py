"""The engine and the worker, with their topics and their state in Redis."""
