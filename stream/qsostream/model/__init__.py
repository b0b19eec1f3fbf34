"""Training, scoring and evaluation, and the model file."""
