"""One question to put to both solvers."""

from typing import NamedTuple

import tomli_w

from .reference.squares.layout import Layout

STUDIES_WITH_ACCURACY = ("run", "steady", "stability", "threshold", "wave", "cycle")


class Case(NamedTuple):
    seed: int
    family: str
    study: str
    tables: dict
    arguments: dict
    """The study's own, such as `at` and `invader`."""
    cells: int
    """Of the reference solver's coarser grid, if there is no layout."""
    resolution: float
    """The mesh size over the shortest length in the model."""
    features: list[str]
    ceilings: dict
    """The densities at which crowding stops a species, and so which it cannot pass."""
    twin: dict
    """A second way of asking fempop: by `preconditioner`, `ranks`, `units` or `growth`; or none."""
    layout: Layout | None = None
    """For a domain made of squares."""
    files: dict | None = None
    """The text of each mesh, map and table that the scenario names."""

    def to_toml(self):
        flags = [
            f"--no-{key}"
            if value is False
            else f"--{key} {' '.join(map(str, value)) if isinstance(value, list) else value}"
            for key, value in self.arguments.items()
        ]
        command = "continue" if self.study == "continuation" else self.study
        return (
            f"# Case {self.seed}, {self.family}: {', '.join(self.features)}. Twin: {self.twin}.\n"
            f"# fempop {' '.join([command, 'FILE', *flags])}\n\n{tomli_w.dumps(self.tables)}"
        )
