"""What the generator tells the solver beside the scenario: where its grids must be fine."""

from typing import NamedTuple


class Layout(NamedTuple):
    plan: tuple[str, ...]
    """The rows of squares from y = 0 upward, with `#` for a square of the domain."""
    side: float
    marks: tuple[tuple, tuple] = ((), ())
    """For each axis, pairs of a place that needs a grid line and the size of the cells there."""
    switches: tuple[float, ...] = ()
    """The times at which an input jumps, and the two ends of each smooth pulse."""

    @property
    def squares(self):
        """The column and the row of each, in the order of a profile."""
        rows = enumerate(self.plan)
        return sorted((i, j) for j, row in rows for i, sign in enumerate(row) if sign == "#")
