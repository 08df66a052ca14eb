"""The global numbers that describe a state: totals, extremes, regions and probes."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from fempop.discretisation.spaces.probes import probe_weights
from fempop.discretisation.spaces.space import Space
from fempop.model.model import Model
from fempop.parallel import reduce
from fempop.scenario.table import Table


class Statistics:
    def __init__(self, space: Space, probes: Table) -> None:
        self._space = space
        self.regions, self.probes = list(space.domain.regions), list(probes)
        rows = [space.region_weights(name) for name in self.regions]
        rows += [probe_weights(space, probes, name) for name in probes]
        sparse = [scipy.sparse.csr_array(row[None]) for row in [space.lumped_mass, *rows]]
        self._functionals = scipy.sparse.vstack(sparse, format="csr")
        self.measures = reduce(space.comm, self._functionals.sum(axis=1))[1 : 1 + len(self.regions)]
        self.columns = [
            *("total", "mean", "min", "max"),
            *(f"total:{name}" for name in self.regions),
            *(f"probe:{name}" for name in self.probes),
        ]

    def table(self, owned: NDArray) -> NDArray[np.float64]:
        """The `columns` for each row of owned values."""
        comm = self._space.comm
        sums = reduce(comm, [self._functionals @ row for row in owned])
        ends = [-owned.min(axis=1, initial=np.inf), owned.max(axis=1, initial=-np.inf)]
        lowest, highest = reduce(comm, ends, MPI.MAX)
        means = sums[:, 0] / self._space.measure
        return np.column_stack([sums[:, 0], means, 0.0 - lowest, highest, sums[:, 1:]])

    def describe(self, values: Mapping[str, NDArray]) -> dict[str, dict[str, Any]]:
        """For the summary, from local values."""
        space, described = self._space, {}
        for name, local in values.items():
            owned = local[space.numbering.owned]
            row = self.table(owned[None])[0].tolist()
            entry: dict[str, Any] = dict(zip(self.columns[:4], row, strict=False))
            if self.regions:
                totals = zip(self.regions, row[4:], self.measures, strict=False)
                entry["regions"] = {
                    r: {"total": t, "mean": t / m if m else None} for r, t, m in totals
                }
            if self.probes:
                entry["probes"] = dict(zip(self.probes, row[4 + len(self.regions) :], strict=True))
            described[name] = entry | space.describe_values(owned)
        return described

    def domain(self) -> dict[str, Any]:
        domain = self._space.domain
        entry = {
            **self._space.describe(),
            "regions": dict(zip(self.regions, self.measures.tolist(), strict=True)),
            "crs": domain.crs,
            "source_crs": domain.source_crs,
        }
        return {key: value for key, value in entry.items() if value}


def with_values(fields: Mapping[str, dict[str, Any]], model: Model) -> dict[str, dict[str, Any]]:
    """A total gets its `value`. Its own integrals would be mistaken for that, so they go."""
    values = {field.name: fields[field.name]["max"] for field in model.fields if field.is_total}
    keys = ("value", "mean", "min", "max")
    return {**fields, **{name: dict.fromkeys(keys, value) for name, value in values.items()}}
