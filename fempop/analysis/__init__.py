"""Stability and bifurcations, derived from the description of any model."""
