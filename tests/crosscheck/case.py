"""One question to put to both solvers."""

from typing import NamedTuple

import tomli_w


class Case(NamedTuple):
    seed: int
    family: str
    study: str
    tables: dict
    arguments: dict
    """The study's own, such as `at` and `invader`."""
    cells: int
    """Of the reference solver's coarser grid."""
    resolution: float
    """The mesh size over the shortest length in the model."""
    features: list[str]
    ceilings: dict
    """The densities at which crowding stops a species, and so which it cannot pass."""
    twin: dict
    """A second way of asking fempop: by `preconditioner`, `ranks`, `units` or `growth`; or none."""

    def to_toml(self):
        flags = [
            f"--{key} {' '.join(map(str, value)) if isinstance(value, list) else value}"
            for key, value in self.arguments.items()
        ]
        return (
            f"# Case {self.seed}, {self.family}: {', '.join(self.features)}. Twin: {self.twin}.\n"
            f"# fempop {' '.join([self.study, 'FILE', *flags])}\n\n{tomli_w.dumps(self.tables)}"
        )
