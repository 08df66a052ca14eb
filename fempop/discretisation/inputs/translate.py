"""Expressions as UFL. Parts that hold no unknown become coefficients, so values compile nothing."""

import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import dolfinx
import numpy as np
import ufl

from fempop.discretisation.inputs.environment import UNCHANGED, Environment, Parameters
from fempop.discretisation.inputs.means import along_edges
from fempop.discretisation.inputs.pointwise import Coefficient
from fempop.discretisation.spaces.support import Support
from fempop.errors import InputError
from fempop.expressions.tree import Expr, walk


def _test(compare: Callable) -> Callable:
    return lambda a, b: ufl.conditional(compare(a, b), 1.0, 0.0)


_OPERATIONS: dict[str, Callable] = {
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv},
    **{"^": operator.pow, "neg": operator.neg, "abs": abs, "log": ufl.ln},
    **{"min": ufl.min_value, "max": ufl.max_value},
    **{"<": _test(ufl.lt), "<=": _test(ufl.le), ">": _test(ufl.gt), ">=": _test(ufl.ge)},
    **{"==": _test(ufl.eq), "!=": _test(ufl.ne)},
    "where": lambda test, yes, no: ufl.conditional(ufl.ne(test, 0), yes, no),
}


class _FormCoefficient(NamedTuple):
    """A coefficient of a form, with what gives it its values."""

    source: Coefficient
    target: Any
    is_continuous: bool


class Translator:
    """Makes the coefficients of one form, and keeps their values up to date."""

    def __init__(
        self, environment: Environment, functions: Mapping[str, dolfinx.fem.Function]
    ) -> None:
        self.environment, self.functions, self.space = environment, functions, environment.space
        self._inputs: dict[tuple[Expr, bool, Support], _FormCoefficient] = {}
        self._conductivities: dict[Expr, tuple[dolfinx.fem.Function, tuple | None]] = {}

    def __call__(
        self,
        expression: Expr,
        *,
        continuous: bool = False,
        at: Callable = lambda f: f,
        support: Support | None = None,
        sampled: bool = False,
    ) -> Any:
        """The expression in UFL, with `at` applied to each Function in it.

        A coefficient whose gradient is needed must be `continuous`; others may jump at regions.
        What it has of position is integrated over the `support`, unless it is `sampled`.
        """
        expression = expression if sampled else self.environment.separation.marked(expression)
        coefficient = functools.partial(
            self._coefficient, continuous, at, support or self.environment.cells
        )
        free = frozenset(self.functions).isdisjoint
        done: dict[Expr, Any] = {}
        for node in walk([expression], lambda node: free(node.names)):
            if free(node.names):
                continue
            if not node.args:
                done[node] = at(self.functions[node.name])
                continue
            args = [done[a] if a in done else coefficient(a) for a in node.args]
            if node.op == "^" and node.args[1].op == "number" and node.args[1].value.is_integer():
                args[1] = int(node.args[1].value)
            operation = _OPERATIONS.get(node.op) or getattr(ufl, node.op, None)
            if operation is None:
                raise InputError(
                    f"{node.op}() of a species or field has no weak form. With degree 1 it can be "
                    "used in a reaction; elsewhere, use comparisons."
                )
            done[node] = operation(*args)
        return done[expression] if done else coefficient(expression)

    def _coefficient(
        self, continuous: bool, at: Callable, support: Support, expression: Expr
    ) -> Any:
        space, environment = self.space, self.environment
        key, is_uniform = (expression, continuous, support), environment.is_uniform(expression)
        if key not in self._inputs:
            source = Coefficient(environment, expression, support)
            # Above degree 1, a mean that is shared with the next cell would undershoot in it.
            is_smooth = environment.sites.are_nodes and not (source.marks and space.degree > 1)
            continuous = (continuous or is_smooth) and support.stretch is None
            target = (
                dolfinx.fem.Constant(space.mesh, 0.0)
                if is_uniform
                else dolfinx.fem.Function(space.functions if continuous else space.broken)
            )
            self._inputs[key] = _FormCoefficient(source, target, continuous)
        return self._inputs[key].target if is_uniform else at(self._inputs[key].target)

    def along_edges(self, conductivity: Expr) -> dolfinx.fem.Function:
        """A function of position, with a value for each pair of each cell's corners."""
        if conductivity not in self._conductivities:
            edges = ("DG", 0, (math.comb(self.space.dimension + 1, 2),))
            target = dolfinx.fem.Function(dolfinx.fem.functionspace(self.space.mesh, edges))
            self._conductivities[conductivity] = (target, None)
        return self._conductivities[conductivity][0]

    def names_in(self, form: ufl.Form) -> frozenset[str]:
        """The symbols behind those of its coefficients that are in a form."""
        used = {*form.coefficients(), *form.constants()}
        names = [each.source.names for each in self._inputs.values() if each.target in used]
        return frozenset().union(*names, *(each.names for each in self._conductivities))

    def refresh(self, t: float, parameters: Parameters = UNCHANGED) -> None:
        environment, space = self.environment, self.space
        sites, count = environment.sites, len(space.cell_dofs)
        for source, target, is_continuous in self._inputs.values():
            if not source.refresh(t, parameters):
                continue
            if isinstance(target, dolfinx.fem.Constant):
                target.value = source.value
            elif is_continuous:
                target.x.array[:] = sites.to_nodes(source.value)
            elif space.degree > 1 and source.support.stretch is None:
                target.x.array[space.broken.dofmap.list[:count]] = source.in_cells()
            else:
                values = np.zeros(len(sites.dofs))
                values[source.support.where] = source.value
                target.x.array[space.broken.dofmap.list[:count]] = values[sites.corners]
        for conductivity, (target, known) in self._conductivities.items():
            if (key := environment.version(conductivity, t, parameters)) != known:
                values = along_edges(environment, conductivity, t, parameters)
                rows = target.function_space.dofmap.list[:count, 0]
                target.x.array.reshape(-1, target.function_space.dofmap.bs)[rows] = values
                self._conductivities[conductivity] = (target, key)
