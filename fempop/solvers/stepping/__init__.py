"""Integration in time.

The `loop` carries a state forward and tells its observers of each step. Its `stepper` holds all
that belongs to one mesh, so a new one can take over at any time.
"""
