"""Which unknowns can put individuals into land that a species has not reached."""

import numpy as np
from numpy.typing import NDArray

from fempop.discretisation.system.equations import Equations
from fempop.expressions.calculus import at_zero, derivative


class Seeding:
    """Transport moves only what is there. A species is seeded by its reaction, inflows and events.

    A stage is seeded by the stage before it, and a field by its source. A competitor seeds nothing.
    """

    def __init__(self, equations: Equations) -> None:
        model, names = equations.model, equations.names
        self.seeds = np.zeros((len(names), len(names)), dtype=bool)
        """Entry (i, j) says that unknown j can produce unknown i where there is none."""
        multiplies = np.zeros(len(names), dtype=bool)
        for row, species in enumerate(model.species):
            inflows = [species.inflow(c) for c in species.conditions if c.kind != "dirichlet"]
            for rate in (species.reaction, *inflows):
                self.seeds[row] |= np.isin(names, list(at_zero(rate, [species.name]).names))
                slope = derivative(rate, species.name)
                constant = slope.names <= equations.environment.constants.keys()
                multiplies[row] |= not constant or equations.environment.evaluate(slope, 0.0) > 0
            for event in (event for event in model.events if species.name in event.assignments):
                after = event.assignments[species.name]
                self.seeds[row] |= np.isin(names, list(at_zero(after, [species.name]).names))
                slope = derivative(after, species.name)
                constant = slope.names <= equations.environment.constants.keys()
                multiplies[row] |= not constant or equations.environment.evaluate(slope, 0.0) > 1
            if (extra := equations.species[row].extra) is not None:
                self.seeds[row] |= np.isin(names, list(extra.names))
                multiplies[row] = True
        for row, field in enumerate(model.fields, equations.species_count):
            self.seeds[row] = np.isin(names, list(field.source.names))
        np.fill_diagonal(self.seeds, False)

        self.reaches = reaches = _closure(self.seeds)
        """The same, directly or through others."""
        self.cycles = _classes(reaches & reaches.T)
        """The groups whose members seed one another, such as the stages of one population."""
        multiplies |= reaches.diagonal()
        self.amplified = multiplies | reaches[multiplies].any(axis=0)
        """Marks the unknowns in which growth may multiply an error."""

    def groups(self, among: NDArray[np.bool_]) -> list[tuple[int, ...]]:
        """The marked unknowns, with those that seed or are seeded by each other in one group."""
        links = (self.seeds | self.seeds.T | np.diag(among)) & np.outer(among, among)
        return _classes(_closure(links))


def _closure(links: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Whether a chain of links leads to each row from each column."""
    reaches = links.copy()
    for middle in range(len(links)):
        reaches |= np.outer(reaches[:, middle], reaches[middle])
    return reaches


def _classes(related: NDArray[np.bool_]) -> list[tuple[int, ...]]:
    return sorted({tuple(np.flatnonzero(row).tolist()) for row in related if row.any()})
