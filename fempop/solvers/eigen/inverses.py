"""Exact and approximate inverses of a block's sparse matrix, by PETSc."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from fempop.solvers.eigen.pencil import Pencil, by_parts
from fempop.solvers.factorisation import MULTIGRID, MUMPS, affordable, native
from fempop.solvers.options import Options

# A hundred solves share each shift, so exact factors repay their cost up to these many unknowns.
_FACTORISE_UP_TO = {1: np.inf, 2: 600_000, 3: 20_000}
# MUMPS's dense kernels overtake PETSc's own LU at this many entries, as measured in 2D.
_MUMPS_FROM = 300_000
# PETSc's own LU takes the square of a row's length to lay it out. A hub's costs too much from here.
_MUMPS_WITH_HUB_FROM = 5_000

EXACT = ("coupled", "pivoted")

_USER_KEYS = ("pc_", "mat_", "sub_", "mg_", "redundant_", "fieldsplit_")
# On a line, a row with more entries than this has a kernel written out in it.
_WIDEST_BAND = 50


def methods(pencil: Pencil, options: Options, preferred: str) -> list[str]:
    """The inverses to try, from the cheapest to the surest. The names are `Preconditioner`'s."""
    size, dimension = pencil.pattern.total, pencil.equations.space.dimension
    if preferred == "pivoted":
        return [preferred]
    if "pc_type" in options.user:
        preferred = "user"
    elif preferred not in ("coupled", "split", "multigrid"):
        preferred = "coupled" if size <= _FACTORISE_UP_TO[dimension] else "multigrid"
    space = pencil.equations.space
    can_pivot = affordable(space, round(size / space.numbering.starts[-1]))
    return [preferred, "pivoted"] if can_pivot else [preferred]


class BlockInverse:
    """Call it to apply (J + shift M)⁻¹, or something like it. Kernels are left out."""

    def __init__(self, pencil: Pencil, shift: complex, options: Options, method: str) -> None:
        self._pencil, self._options = pencil, options
        self.is_exact = method in EXACT
        if shift.imag and not self.is_exact:
            # The usual real stand-in: it is within √2 of the matrix on all the fast modes.
            shift = shift.real + abs(shift.imag)
        self._complex = bool(shift.imag)
        values = pencil.stiffness + (shift if self._complex else shift.real) * pencil.mass_entries
        self._matrix = pencil.pattern.petsc(values)
        self._source, self._target = self._matrix.createVecs()
        self._pc = PETSc.PC().create(pencil.comm)
        self._pc.setOperators(self._matrix)
        try:
            with options.blamed():
                self._set_up(method)
        except BaseException:
            self.close()
            raise

    def _configure(self, pc: PETSc.PC, name: str, defaults: Mapping[str, object]) -> None:
        self._options.default({f"eigen_{name}_{key}": value for key, value in defaults.items()})
        self._options.configure(pc, f"eigen_{name}_")

    def _set_up(self, method: str) -> None:
        pc, user = self._pc, self._options.user
        if self.is_exact:
            self._factorise(pc, method == "pivoted")
        if method == "user" or (
            method == "coupled" and any(k.startswith(_USER_KEYS) for k in user)
        ):
            self._options.configure(pc)
        elif not self.is_exact:
            pc.setType("fieldsplit")
        if pc.getType() != "fieldsplit":
            pc.setUp()
            return
        unknowns = self._split()
        if method == "user":
            return
        # One sweep over the species and fields, as in time stepping.
        parts = [pc] if len(unknowns) == 1 else [ksp.getPC() for ksp in pc.getFieldSplitSubKSP()]
        for unknown, part in zip(unknowns, parts, strict=True):
            kind = "species_" if unknown < self._pencil.equations.species_count else "fields_"
            if unknown in self._pencil.equations.totals:  # diagonal, but for its hub's column
                part.setType("jacobi")
            elif f"{kind}pc_type" in user:
                self._options.configure(part, kind)
            elif method == "multigrid":
                self._configure(part, "multigrid", MULTIGRID)
            else:
                self._factorise(part, False)
            part.setUp()

    def _split(self) -> NDArray:
        pencil, names = self._pencil, self._pencil.equations.names
        unknowns = np.flatnonzero(pencil.total(np.bincount(pencil.unknowns, minlength=len(names))))
        if len(unknowns) == 1:  # there is nothing to split
            self._factorise(self._pc, False)
            return unknowns
        for unknown in unknowns:
            rows = pencil.pattern.start + np.flatnonzero(pencil.unknowns == unknown)
            index_set = PETSc.IS().createGeneral(rows.astype(PETSc.IntType), pencil.comm)
            self._pc.setFieldSplitIS((names[unknown], index_set))
            index_set.destroy()
        self._pc.setUp()
        return unknowns

    def _factorise(self, pc: PETSc.PC, pivoting: bool) -> None:
        pencil = self._pencil
        entries = int(pencil.total(np.array(len(pencil.stiffness)))) * (1 + self._complex) ** 2
        dimension = pencil.equations.space.dimension
        if pencil.has_hub:  # which no band can hold, so it is ordered as in a plane
            dimension = max(dimension, 2)
        on_line = dimension == 1
        banded = on_line and entries < _WIDEST_BAND * pencil.pattern.total
        large = not banded and (entries > _MUMPS_FROM or on_line)
        large = large or (pencil.has_hub and pencil.pattern.total > _MUMPS_WITH_HUB_FROM)
        if (pivoting or large) and PETSc.Sys.hasExternalPackage("mumps"):
            mumps = dict(MUMPS)
            if pencil.has_hub:  # the ordering that sets long rows aside
                mumps["mat_mumps_icntl_7"] = 6
            elif dimension <= 2:  # minimum fill is as good, and quicker to find
                mumps["mat_mumps_icntl_7"] = 2
            self._configure(pc, "hub" if pencil.has_hub else "mumps", mumps)
            return
        options = native(pencil.pattern.total, dimension, pencil.comm.size > 1)
        self._configure(pc, "small" if "rcm" in options.values() else "native", options)

    def __call__(self, b: NDArray, transposed: bool = False) -> NDArray:
        def apply(real: NDArray) -> NDArray:
            self._source.array[:] = real
            (self._pc.applyTranspose if transposed else self._pc.apply)(self._source, self._target)
            return self._target.array_r.copy()

        if not self._complex:
            return by_parts(apply, b)
        if transposed:  # the transpose of the real form is that of the conjugate transpose
            return apply(b.astype(complex).conj().view(float)).view(complex).conj()
        return apply(b.astype(complex).view(float)).view(complex)

    def close(self) -> None:
        for item in (self._pc, self._matrix, self._source, self._target):
            item.destroy()
