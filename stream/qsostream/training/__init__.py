"""Training samples, tuning, evaluation, and the paper's tables."""
