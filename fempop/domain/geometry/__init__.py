"""Plane figures, before they are meshed: the built-in shapes, regions and outlines."""
