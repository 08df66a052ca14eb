"""Draws scenarios on domains made of grid squares, with narrow and late features."""
