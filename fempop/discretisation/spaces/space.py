"""The finite-element space that every species and field lives in."""

import functools
import math
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import scipy.sparse
import ufl
from numpy.typing import NDArray

from fempop.arrays import Floats
from fempop.discretisation.spaces.compiler import compile_form
from fempop.discretisation.spaces.numbering import Numbering
from fempop.discretisation.spaces.twins import find_twins
from fempop.domain.arrays import lattice_simplices, measures, share_above_zero
from fempop.domain.domain import Domain
from fempop.domain.integration.pieces import Pieces
from fempop.domain.meshing.distribute import exterior_facets
from fempop.domain.meshing.quality import gradients
from fempop.domain.parts import (
    WITHIN,
    PartialRegion,
    facet_parts,
    mostly_within,
    partial_region,
    shares_of,
)
from fempop.expressions.tree import Expr
from fempop.parallel import reduce
from fempop.scenario.table import Table
from fempop.storage.locate import nudged


class Space:
    """Lagrange elements on a domain. Arrays cover this rank's own cells and are in local layout."""

    has_geometry = True
    """Whether it has distances and directions, and so a mesh that can be too coarse."""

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
        cuts = domain.cuts
        self.twins = find_twins(cuts, self.element, self.cell_dofs, self.points) if cuts else None
        joins = self.interpolated(cuts.joins) if cuts else None
        self.numbering = Numbering(index_map, self.comm, self.unit_points(), domain.periodic, joins)

        corners = self.points[self.cell_dofs[:, : self.dimension + 1], : self.dimension]
        self.volumes = measures(corners)
        self.corner_weights = self._corner_weights()
        """The integral of each basis function over each cell."""
        self.lumped_mass = self.region_weights(None)
        """The integral of each owned node's basis function. These weights integrate exactly."""
        self.measure = float(reduce(self.comm, self.lumped_mass.sum()))
        self.node_volumes = self.lumped_mass
        """Each owned node's share of the domain. Above degree 1, `lumped_mass` can be zero."""
        if degree > 1:
            shares = np.repeat(self.volumes / self.element.dim, self.element.dim)
            self.node_volumes = self.numbering.collect(
                add_at(self.cell_dofs, shares, self.local_size)[None]
            )[0]

        self.conductance = self._conductance()
        trial = ufl.TrialFunction(self.functions)
        laplacian = self.conductance * ufl.inner(ufl.grad(trial), ufl.grad(self.test)) * ufl.dx
        self._pattern(compile_form(laplacian, self.comm))

    @functools.cached_property
    def mass_matrix(self) -> scipy.sparse.csr_array:
        form = ufl.TrialFunction(self.functions) * self.test * ufl.dx
        return self.matrix(self.assemble(compile_form(form, self.comm)))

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

    @functools.cached_property
    def input_nodes(self) -> NDArray[np.int64]:
        """For each local node at a corner, its number in the arrays that the mesh was made from."""
        numbers, geometry = np.zeros(self.local_size, dtype=np.int64), self.mesh.geometry
        corners = self.functions.dofmap.list[:, : self.dimension + 1]
        numbers[corners] = geometry.input_global_indices[geometry.dofmaps[0]]
        return numbers

    def interpolated(self, values: NDArray) -> Floats:
        """Local values, from those at the rows of `mesh.geometry.x`."""
        inner, local = self.element.points, np.zeros(self.local_size)
        shares = np.column_stack([1 - inner.sum(axis=1), inner]).T
        local[self.functions.dofmap.list] = values[self.mesh.geometry.dofmaps[0]] @ shares
        return local

    def inner_points(self) -> Floats:
        """The nodes' positions, with those on a cut moved toward their side. Collective."""
        if self.twins is None:
            return self.points
        marks = np.bincount(self.twins.dofs.ravel(), minlength=self.local_size)[None] * 1.0
        on_cut = self.numbering.spread(self.numbering.collect(marks)).T > 0
        return np.where(on_cut, nudged(self.points, self.cell_dofs), self.points)

    def unit_points(self) -> NDArray[np.float64]:
        """The nodes' positions with the bounding box scaled to 1."""
        extent = self.upper - self.lower
        return (self.points - self.lower) / np.where(extent > 0, extent, 1)

    def positions(self) -> Floats:
        """The values of x, y and z in expressions, at the local nodes."""
        return self.points

    def listed_values(self, table: Table, key: str) -> Floats:
        """Local values from a list in a scenario."""
        raise table.error(key, "a list gives one value per patch. On a mesh, use an expression.")

    def measure_above(self, values: Floats, level: float) -> float:
        """The length, area or volume in which owned values reach a level."""
        corners, volumes = self._pieces
        excess = self.numbering.spread(values[None])[0] - level
        return float(reduce(self.comm, volumes @ share_above_zero(excess[corners])))

    @functools.cached_property
    def _pieces(self) -> tuple[NDArray, Floats]:
        pieces = self.linear_cells()
        corners = self.cell_dofs[:, pieces].reshape(-1, pieces.shape[1])
        return corners, np.repeat(self.volumes / len(pieces), len(pieces))

    def describe(self) -> dict[str, Any]:
        """Its part of the summary's `domain`."""
        return {
            "cells": int(reduce(self.comm, len(self.cell_dofs))),
            "measure": self.measure,
            "nodes": int(self.numbering.starts[-1]),
            "dimension": self.dimension,
            "periodic": list(self.domain.periodic),
            "cut": self.twins is not None,
        }

    def describe_values(self, values: Floats) -> dict[str, Any]:
        """What the summary says of owned values, beyond their totals and extremes."""
        return {}

    def checksums(self, pattern: Floats) -> dict[str, float]:
        """By scenario key, this rank's share of a sum that a change in that key would disturb."""
        regions = self.domain.regions.items()
        return {f"domain.regions.{n}": pattern[self.cell_dofs[c]].sum() for n, c in regions}

    def linear_cells(self) -> NDArray:
        """Cuts a cell into the straight simplices between its nodes."""
        lattice = np.rint(self.element.points * self.degree)
        corners = lattice_simplices(self.dimension, self.degree)
        cells = (corners[:, :, None] == lattice).all(axis=3).argmax(axis=2)
        return cells[np.argsort(cells[:, 0], kind="stable")]

    def place(self, dof: int, digits: int = 6) -> str:
        """A local node's position, for a message, to so many digits of the domain's size."""
        decimals = digits - 1 - math.floor(math.log10(np.max(self.upper - self.lower)))
        position = zip("xyz", self.points[dof, : self.dimension].round(decimals), strict=False)
        return ", ".join(f"{axis} = {value + 0:.12g}" for axis, value in position)

    def _corner_weights(self) -> NDArray[np.float64]:
        points, weights = basix.make_quadrature(self.element.cell_type, self.degree)
        shares = weights @ self.element.tabulate(0, points)[0, :, :, 0] / weights.sum()
        return np.outer(self.volumes, shares)

    @functools.cached_property
    def partial_regions(self) -> Mapping[str, PartialRegion]:
        """Those whose edges pass through cells. Where densities jump, cells must be whole."""
        cuts, corners = self.domain.cuts, self.cell_dofs[:, : self.dimension + 1]
        whole = cuts.origin[1].regions if cuts and cuts.origin else ()
        return {
            name: partial_region(name, figure, self.points[corners], self.element)
            for name, figure in self.domain.figures.items()
            if name not in whole
        }

    @functools.cached_property
    def regions(self) -> Mapping[str, NDArray]:
        """The cells that lie mostly in each region."""
        partial = self.partial_regions.items()
        return {**self.domain.regions, **{n: np.flatnonzero(r.shares > 0.5) for n, r in partial}}

    def weights_in(self, region: str | None) -> tuple[NDArray | slice, Floats]:
        """Some cells, and the integral of their basis functions over a region or the domain."""
        if region is not None and region in self.partial_regions:
            return slice(None), self.volumes[:, None] * self.partial_regions[region].means
        cells = slice(None) if region is None else self.domain.regions[region]
        return cells, self.corner_weights[cells]

    def region_weights(self, region: str | None) -> Floats:
        """Owned weights that integrate over a region, or the domain."""
        cells, weights = self.weights_in(region)
        local = add_at(self.cell_dofs[cells], weights, self.local_size)
        return self.numbering.collect(local[None])[0]

    def _conductance(self) -> dolfinx.fem.Function | int:
        """A factor on every flux."""
        return 1

    def _pattern(self, laplacian: dolfinx.fem.Form) -> None:
        # Every block of the Jacobian is assembled in this one matrix. Ghost rows stay where they
        # are, so the columns that other ranks would add are dropped.
        self._buffer = buffer = dolfinx.fem.create_matrix(laplacian)
        kept = buffer.indices < self.local_size
        self._kept = slice(None) if kept.all() else kept
        rows = np.repeat(np.arange(self.local_size, dtype=np.int32), np.diff(buffer.indptr))
        self.rows, self.columns = rows[self._kept], buffer.indices[self._kept]
        self._assembled: NDArray | None = None
        if self.twins is not None:  # which no cell links
            own = self.rows.astype(np.int64) * self.local_size + self.columns
            links = self.twins.dofs.astype(np.int64) * self.local_size + self.twins.dofs[::-1]
            keys = np.union1d(own, links)
            self.rows, self.columns = np.array(divmod(keys, self.local_size or 1), dtype=np.int32)
            self._assembled = np.searchsorted(keys, own)
        self._starts = np.searchsorted(self.rows, np.arange(self.local_size + 1)).astype(np.int32)
        self.diagonal = np.flatnonzero(self.rows == self.columns)
        self.stiffness = self.matrix(self.assemble(laplacian))

    def assemble(
        self, form: dolfinx.fem.Form, coefficients: dict | None = None
    ) -> NDArray[np.float64]:
        """This rank's share of a bilinear form, as values at `rows` and `columns`."""
        self._buffer.data[:] = 0
        dolfinx.fem.assemble_matrix(self._buffer, form, coeffs=coefficients)
        if self._assembled is not None:
            return add_at(self._assembled, self._buffer.data[self._kept], len(self.rows))
        return self._buffer.data[self._kept].copy()

    def entries(self, rows: NDArray, columns: NDArray) -> NDArray:
        """On a mesh that is cut, the places among `rows` and `columns` of these pairs of nodes."""
        size = np.int64(self.local_size)
        return np.searchsorted(self.rows * size + self.columns, rows * size + columns)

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
        """The facets that lie mostly in each named boundary, and those of "all"."""
        facets = exterior_facets(self.mesh)
        unit = self.unit_points()[self.cell_dofs[self.facet_corners(facets)]]
        sides = np.abs(unit[:, :, list(self.domain.periodic)].mean(axis=1) - 0.5)
        outer = facets[~(sides > 0.5 - 1e-9).any(axis=1)]
        named = {**self.domain.boundaries, "all": (outer := np.setdiff1d(outer, self.cut_facets))}
        for name, condition in self.domain.conditions.items():
            shares = shares_of(self.facet_parts(condition, outer), WITHIN, len(outer))
            named[name] = outer[mostly_within(shares, self.comm)]
        return named

    def facet_parts(self, condition: Expr, facets: NDArray) -> Pieces:
        """These facets, cut where a condition on position changes. Collective."""
        nodes = self.cell_dofs[self.facet_corners(facets)][:, : self.dimension]
        named = self.domain.boundaries.items()
        sides = {
            name: 1.0 * np.isin(facets, rows) for name, rows in named if name in condition.names
        }
        corners = self.points[nodes, : self.dimension]
        return facet_parts(condition, corners, sides, self.domain.crs, self.comm)

    @functools.cached_property
    def cut_facets(self) -> NDArray[np.int32]:
        """Both sides of each. Collective."""
        if (cuts := self.domain.cuts) is None:
            return np.zeros(0, dtype=np.int32)
        self._connect_facets()
        of_cells = self.mesh.topology.connectivity(self.dimension, self.dimension - 1).array
        numbers = cuts.apexes if self.dimension > 1 else 1 - cuts.apexes
        return np.unique(of_cells[cuts.cells * (self.dimension + 1) + numbers]).astype(np.int32)

    def facet_normals(self, facets: NDArray) -> Floats:
        """Unit vectors, which may point in or out."""
        cells, numbers = self.facet_cells(facets).T
        corners = self.points[self.cell_dofs[cells, : self.dimension + 1], : self.dimension]
        slopes = gradients(corners)[np.arange(len(cells)), numbers]
        return slopes / np.linalg.norm(slopes, axis=1, keepdims=True)

    def _connect_facets(self) -> None:
        self.mesh.topology.create_connectivity(self.dimension - 1, self.dimension)
        self.mesh.topology.create_connectivity(self.dimension, self.dimension - 1)


def add_at(indices: NDArray, values: NDArray, size: int) -> NDArray[np.float64]:
    """The sum of the `values` at each index below `size`."""
    return np.bincount(indices.ravel(), values.ravel(), size).astype(np.float64, copy=False)
