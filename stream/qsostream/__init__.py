"""A streaming quasar classifier."""
