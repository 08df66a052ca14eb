"""Scenarios: reading, merging and checking what the user wrote."""
