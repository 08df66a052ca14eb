"""Draws scenarios from a seed. Rates and capacities are of order 1; lengths vary."""
