"""Kafka and the folder, behind one interface."""
