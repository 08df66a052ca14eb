"""Turns what a study has found into estimated errors and warnings."""
