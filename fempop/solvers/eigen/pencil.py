"""The pair of matrices (J, M), or a diagonal block of it, under a diagonal scaling."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fempop.discretisation.system.equations import Equations
from fempop.discretisation.system.jacobian import Action
from fempop.parallel import anywhere, reduce
from fempop.solvers.eigen.sparse import Pattern, Product

ROUND_OFF = 1e-14
"""The relative error of an assembled entry: some tens of roundings."""

# An FFT's error is 1e-16 of its largest value, so a scaling over e¹⁰ leaves the others 11 digits.
_WIDEST_FFT_SCALING = 10


@dataclass(frozen=True, eq=False)
class Pencil:
    """A vector v stands for the change `signs` × exp(`logs`) × v in the state.

    The scaling is a similarity, so it changes no eigenvalue. In a long river it spans more than
    floating point does, so it is kept as logarithms, and only their differences are ever raised.
    """

    equations: Equations
    pattern: Pattern
    unscaled: tuple[NDArray, NDArray]
    """The entries of J and M."""
    kernels: tuple[Action, ...]
    """The parts of J that are applied by FFT."""
    places: NDArray
    """Where each row lies in a flattened state."""
    units: NDArray
    """The logarithm of the usual size of each row's species or field."""
    logs: NDArray
    signs: NDArray
    is_transposed: bool = False

    @property
    def comm(self) -> MPI.Comm:
        return self.pattern.comm

    @cached_property
    def unknowns(self) -> NDArray:
        """The species or field of each row."""
        return self.places // max(self.equations.shape[1], 1)

    @cached_property
    def free(self) -> NDArray[np.bool_]:
        """Marks the rows of species. Those of fields are constraints, and have no mass."""
        return self.unknowns < self.equations.species_count

    @cached_property
    def has_hub(self) -> bool:
        """Whether it holds a total, and so may have a row and a column as long as the mesh."""
        totals = list(self.equations.totals)
        return bool(totals) and anywhere(self.comm, np.isin(self.unknowns, totals).any())

    @cached_property
    def node_volumes(self) -> NDArray[np.float64]:
        """The volume of each row's node, over the mean. J and M are divided by it too."""
        space = self.equations.space
        volumes = np.tile(space.node_volumes, self.equations.shape[0])[self.places]
        return volumes * space.numbering.starts[-1] / space.measure

    @cached_property
    def dimension(self) -> int:
        """How many eigenvalues there are."""
        return int(reduce(self.comm, self.free.sum()))

    @cached_property
    def _factors(self) -> NDArray[np.float64]:
        pattern, present = self.pattern, (self.unscaled[0] != 0) | (self.unscaled[1] != 0)
        rises = np.where(present, pattern.at_columns(self.logs) - self.logs[pattern.rows], 0)
        return np.exp(rises / 2)  # applied twice, since a faint entry's whole factor may overflow

    def _scaled(self, values: NDArray) -> NDArray[np.float64]:
        signs = self.pattern.at_columns(self.signs) * self.signs[self.pattern.rows]
        return values * signs * self._factors * self._factors

    @cached_property
    def stiffness(self) -> NDArray[np.float64]:
        """The entries of J, with a sparse approximation in place of each of the `kernels`."""
        return self._scaled(self.unscaled[0])

    @cached_property
    def mass_entries(self) -> NDArray[np.float64]:
        """The entries of M."""
        return self._scaled(self.unscaled[1])

    @cached_property
    def _by_stiffness(self) -> Product:
        return Product(self.pattern, self.stiffness)

    @cached_property
    def _by_mass(self) -> Product:
        return Product(self.pattern, self.mass_entries)

    @cached_property
    def _lumped_mass(self) -> NDArray[np.float64]:
        return self.unscaled[1][self.pattern.diagonal]

    def multiply(self, v: NDArray) -> NDArray:
        """J v."""
        product = by_parts(self._by_stiffness, v)
        return product + by_parts(self.correction, v) if self.kernels else product

    def mass(self, v: NDArray) -> NDArray:
        """M v."""
        if self.equations.space.degree == 1:
            return self._lumped_mass * v
        return by_parts(self._by_mass, v)

    def correction(self, v: NDArray) -> NDArray[np.float64]:
        """What the kernels add to the product of `stiffness` with a real vector."""
        numbering, state = self.equations.space.numbering, np.zeros(self.equations.shape)
        state.ravel()[self.places] = v * self._vector_scaling
        direction = numbering.spread(state)
        product = np.zeros(direction.shape)
        for kernel in self.kernels:
            (kernel.transposed if self.is_transposed else kernel)(direction, product)
        mean_mass = self.equations.space.measure / numbering.starts[-1]
        return numbering.collect(product).ravel()[self.places] / self._vector_scaling / mean_mass

    @cached_property
    def _vector_scaling(self) -> NDArray[np.float64]:
        return self.signs * np.exp(self.logs - self.greatest(self.logs))

    @cached_property
    def transposed(self) -> "Pencil":
        """The pencil whose modes are this one's left eigenvectors."""
        if self.is_symmetric:
            return self
        stiffness, mass = map(self.pattern.transpose, self.unscaled)
        return replace(
            self,
            unscaled=(stiffness, mass),
            units=-self.units,
            logs=-self.logs,
            is_transposed=not self.is_transposed,
        )

    @cached_property
    def is_symmetric(self) -> bool:
        if self.kernels or anywhere(self.comm, not self.free.all()):
            return False
        return not any(
            anywhere(
                self.comm, np.any(np.abs(a - self.pattern.transpose(a)) > ROUND_OFF * np.abs(a))
            )
            for a in (self.stiffness, self.mass_entries)
        )

    def restricted(self, kept: NDArray[np.bool_]) -> "Pencil":
        """The diagonal block of the rows that are `kept`."""
        if not anywhere(self.comm, not kept.all()):
            return self
        pattern, entries = self.pattern.restricted(kept)
        counts = np.bincount(self.unknowns[kept], minlength=self.equations.shape[0])
        held = reduce(self.comm, counts) > 0
        return Pencil(
            self.equations,
            pattern,
            (self.unscaled[0][entries], self.unscaled[1][entries]),
            tuple(k for k in self.kernels if held[k.row] and held[list(k.slopes)].any()),
            self.places[kept],
            self.units[kept],
            self.logs[kept],
            self.signs[kept],
            self.is_transposed,
        )

    def rescaled(self, change: NDArray) -> "Pencil":
        """With `change` added to the logarithms, or as much of it as the kernels can bear."""
        logs = self.logs + change
        if self.kernels and (span := self.span(logs - self.units)) > _WIDEST_FFT_SCALING:
            logs = self.units + (logs - self.units) * _WIDEST_FFT_SCALING / span
        return replace(self, logs=logs)

    def greatest(self, values: NDArray) -> float:
        """The maximum over all ranks; infinite if any value is NaN."""
        local = float(values.max(initial=-np.inf))
        local = math.inf if math.isnan(local) else local
        return float(reduce(self.comm, local, MPI.MAX)) if self.comm.size > 1 else local

    def span(self, values: NDArray) -> float:
        return self.greatest(values) + self.greatest(-values)

    def total(self, values: NDArray) -> NDArray:
        return reduce(self.comm, values) if self.comm.size > 1 else values

    def norm(self, v: NDArray) -> float:
        return float(np.sqrt(self.total(np.vdot(v, v).real)))


def by_parts(linear_map: Callable[[NDArray], NDArray], v: NDArray) -> NDArray:
    """Apply a real linear map to a vector that may be complex."""
    return linear_map(v.real) + 1j * linear_map(v.imag) if np.iscomplexobj(v) else linear_map(v)
