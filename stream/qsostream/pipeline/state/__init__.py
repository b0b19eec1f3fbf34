"""Redis: the states, the outbox, the shared settings and the embedded server."""
