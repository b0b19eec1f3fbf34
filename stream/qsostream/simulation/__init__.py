"""Populations, noise, and the simulator."""
