"""Features, scoring, redshifts and the model file: all that a worker needs."""
