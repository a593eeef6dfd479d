"""Connectivity between networks: its measures, and its states over time."""
