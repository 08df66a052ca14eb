"""Coordinate reference systems, and rasters sampled on a mesh."""
