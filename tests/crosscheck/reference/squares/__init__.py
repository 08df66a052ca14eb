"""A solver for domains made of grid squares, whose inputs may be narrow in space and in time.

Cell-centred finite volumes on a graded tensor grid, with steps that are fixed in advance. Each
`level` halves every cell and every step, so one extrapolation removes both leading errors. An
interval is a single row of squares.
"""
