"""The finite-element space that every species and field lives in."""

import functools
import itertools
import math
from collections.abc import Mapping

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import scipy.sparse
import ufl
from numpy.typing import NDArray

from fempop.discretisation.compiler import compile_form
from fempop.discretisation.numbering import Numbering
from fempop.domain.domain import Domain
from fempop.parallel import reduce


class Space:
    """Lagrange elements on a domain. Arrays cover this rank's own cells and are in local layout."""

    def __init__(self, domain: Domain, degree: int) -> None:
        mesh = domain.mesh
        self.domain, self.mesh, self.comm, self.degree = domain, mesh, mesh.comm, degree
        self.dimension = mesh.topology.dim
        self.functions = dolfinx.fem.functionspace(mesh, ("Lagrange", degree))
        self.element = self.functions.element.basix_element
        self.test = ufl.TestFunction(self.functions)
        index_map = self.functions.dofmap.index_map
        self.local_size = index_map.size_local + index_map.num_ghosts

        count = mesh.topology.index_map(self.dimension).size_local
        self.cell_dofs = self.functions.dofmap.list[:count]
        self.points = self._points()
        self.lower = reduce(self.comm, self.points.min(axis=0, initial=np.inf), MPI.MIN)
        self.upper = reduce(self.comm, self.points.max(axis=0, initial=-np.inf), MPI.MAX)
        self.numbering = Numbering(index_map, self.comm, self.unit_points(), domain.periodic)

        corners = self.points[self.cell_dofs[:, : self.dimension + 1], : self.dimension]
        edges = corners[:, 1:] - corners[:, :1]
        self.volumes = np.abs(np.linalg.det(edges)) / math.factorial(self.dimension)
        self.corner_weights = self._corner_weights()
        """The integral of each basis function over each cell; for a patch, a share of 1."""
        self.weights = self.region_weights(slice(None))
        """The integral of each owned node's basis function, which is its lumped mass."""
        self.measure = float(reduce(self.comm, self.weights.sum()))
        self.masses = self.weights
        """Positive weights of about the same size, which those of higher degrees are not."""
        if degree > 1:
            shares = np.repeat(self.volumes / self.element.dim, self.element.dim)
            self.masses = self.numbering.collect(
                add_at(self.cell_dofs, shares, self.local_size)[None]
            )[0]

        self.conductance = self._conductance()
        trial = ufl.TrialFunction(self.functions)
        laplacian = self.conductance * ufl.inner(ufl.grad(trial), ufl.grad(self.test)) * ufl.dx
        self._pattern(compile_form(laplacian, self.comm))
        if degree > 1:
            self.mass = self.matrix(
                self.assemble(compile_form(trial * self.test * ufl.dx, self.comm))
            )

    def _points(self) -> NDArray[np.float64]:
        if self.degree > 1:
            points = self.functions.tabulate_dof_coordinates()
        else:
            points = np.zeros((self.local_size, 3))
        # Vertices are copied, so that they are exact and alike on any number of ranks.
        geometry = self.mesh.geometry
        points[self.functions.dofmap.list[:, : self.dimension + 1]] = geometry.x[
            geometry.dofmaps[0]
        ]
        return points

    def unit_points(self) -> NDArray[np.float64]:
        """The nodes' positions with the bounding box scaled to 1."""
        extent = self.upper - self.lower
        return (self.points - self.lower) / np.where(extent > 0, extent, 1)

    def linear_cells(self) -> NDArray:
        """Cuts a cell into the straight simplices between its nodes, by Freudenthal's rule."""
        lattice = np.rint(self.element.points * self.degree).astype(int)
        nodes = {tuple(np.cumsum(point[::-1])[::-1]): n for n, point in enumerate(lattice)}
        cells = []
        for start in nodes:
            for steps in itertools.permutations(np.eye(self.dimension, dtype=int)):
                path = [start, *map(tuple, start + np.cumsum(steps, axis=0))]
                if all(point in nodes for point in path):
                    cells.append([nodes[point] for point in path])
        return np.array(cells)

    def place(self, dof: int, digits: int = 6) -> str:
        """A local node's position, for a message, to so many digits of the domain's size."""
        if self.domain.patches:
            return f"patch {self.points[dof, 0]:.0f}"
        decimals = digits - 1 - math.floor(math.log10(np.max(self.upper - self.lower)))
        position = zip("xyz", self.points[dof, : self.dimension].round(decimals), strict=False)
        return ", ".join(f"{axis} = {value + 0:.12g}" for axis, value in position)

    def _corner_weights(self) -> NDArray[np.float64]:
        if self.domain.patches:
            links = np.bincount(self.cell_dofs.ravel(), minlength=self.local_size).astype(float)
            return 1 / self.numbering.spread(self.numbering.collect(links[None]))[0][self.cell_dofs]
        points, weights = basix.make_quadrature(self.element.cell_type, self.degree)
        shares = weights @ self.element.tabulate(0, points)[0, :, :, 0] / weights.sum()
        return np.outer(self.volumes, shares)

    def region_weights(self, cells: NDArray | slice) -> NDArray[np.float64]:
        """Owned weights that integrate over these cells."""
        local = add_at(self.cell_dofs[cells], self.corner_weights[cells], self.local_size)
        return self.numbering.collect(local[None])[0]

    def _conductance(self) -> dolfinx.fem.Function | int:
        """A factor on fluxes: 1 on a mesh; on patches, what makes a link act with its weight."""
        if self.domain.link_weights is None:
            return 1
        factor = dolfinx.fem.Function(dolfinx.fem.functionspace(self.mesh, ("DG", 0)))
        cells = factor.function_space.dofmap.list.ravel()
        factor.x.array[cells] = self.domain.link_weights * self.volumes
        return factor

    def _pattern(self, laplacian: dolfinx.fem.Form) -> None:
        # Every block of the Jacobian is assembled in this one matrix. Ghost rows stay where they
        # are, so the columns that other ranks would add are dropped.
        self._buffer = buffer = dolfinx.fem.create_matrix(laplacian)
        kept = buffer.indices < self.local_size
        self._kept = slice(None) if kept.all() else kept
        rows = np.repeat(np.arange(self.local_size, dtype=np.int32), np.diff(buffer.indptr))
        self.rows, self.columns = rows[self._kept], buffer.indices[self._kept]
        self._starts = np.searchsorted(self.rows, np.arange(self.local_size + 1)).astype(np.int32)
        self.diagonal = np.flatnonzero(self.rows == self.columns)
        self.stiffness = self.matrix(self.assemble(laplacian))

    def assemble(
        self, form: dolfinx.fem.Form, coefficients: dict | None = None
    ) -> NDArray[np.float64]:
        """This rank's share of a bilinear form, as values at `rows` and `columns`."""
        self._buffer.data[:] = 0
        dolfinx.fem.assemble_matrix(self._buffer, form, coeffs=coefficients)
        return self._buffer.data[self._kept].copy()

    def matrix(self, values: NDArray) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((values, self.columns, self._starts), (self.local_size,) * 2)

    @functools.cached_property
    def broken(self) -> dolfinx.fem.FunctionSpace:
        """The same elements with no continuity, for coefficients that jump at a region's edge."""
        element = basix.ufl.element(
            "Lagrange", self.mesh.basix_cell(), self.degree, discontinuous=True
        )
        return dolfinx.fem.functionspace(self.mesh, element)

    def facet_cells(self, facets: NDArray) -> NDArray[np.int32]:
        """For each exterior facet, its cell and its number within that cell."""
        kind = dolfinx.fem.IntegralType.exterior_facet
        self._connect_facets()
        pairs = dolfinx.fem.compute_integration_domains(kind, self.mesh.topology, facets)
        return pairs.reshape(-1, 2)

    def facet_corners(self, facets: NDArray) -> tuple[NDArray, NDArray]:
        """Indices that pick, from an array over cells and their nodes, each facet's nodes."""
        cells, numbers = self.facet_cells(facets).T
        return cells[:, None], np.array(self.element.entity_closure_dofs[self.dimension - 1])[
            numbers
        ]

    def facet_areas(self, facets: NDArray) -> NDArray[np.float64]:
        corners = self.points[self.cell_dofs[self.facet_corners(facets)][:, : self.dimension]]
        edges = corners[:, 1:] - corners[:, :1]
        gram = edges @ edges.transpose(0, 2, 1)
        return np.sqrt(np.linalg.det(gram)) / math.factorial(self.dimension - 1)

    @functools.cached_property
    def boundaries(self) -> Mapping[str, NDArray[np.int32]]:
        """The facets of each named boundary, and of "all"."""
        self._connect_facets()
        facets = dolfinx.mesh.exterior_facet_indices(self.mesh.topology)
        unit = self.unit_points()[self.cell_dofs[self.facet_corners(facets)]]
        sides = np.abs(unit[:, :, list(self.domain.periodic)].mean(axis=1) - 0.5)
        return {**self.domain.boundaries, "all": facets[~(sides > 0.5 - 1e-9).any(axis=1)]}

    def _connect_facets(self) -> None:
        self.mesh.topology.create_connectivity(self.dimension - 1, self.dimension)
        self.mesh.topology.create_connectivity(self.dimension, self.dimension - 1)


def add_at(indices: NDArray, values: NDArray, size: int) -> NDArray[np.float64]:
    """The sum of the `values` at each index below `size`."""
    return np.bincount(indices.ravel(), values.ravel(), size).astype(np.float64, copy=False)
