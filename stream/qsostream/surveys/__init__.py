"""Profiles, dust, matched catalogs, and the one kind of detection that all input becomes."""
