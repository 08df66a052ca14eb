"""Expressions as UFL. Parts that hold no unknown become coefficients, so values compile nothing."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

import dolfinx
import ufl

from fempop.discretisation.inputs.environment import UNCHANGED, Environment, Parameters
from fempop.discretisation.inputs.pointwise import Coefficient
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


class Translator:
    """Makes the coefficients of one form, and keeps their values up to date."""

    def __init__(
        self, environment: Environment, functions: Mapping[str, dolfinx.fem.Function]
    ) -> None:
        self.environment, self.functions, self.space = environment, functions, environment.space
        self._coefficients: dict[tuple[Expr, bool], tuple[Coefficient, Any]] = {}

    def __call__(
        self, expression: Expr, *, continuous: bool = False, at: Callable = lambda f: f
    ) -> Any:
        """The expression in UFL, with `at` applied to each Function in it.

        A coefficient whose gradient is needed must be `continuous`; others may jump at regions.
        """
        free = frozenset(self.functions).isdisjoint
        done: dict[Expr, Any] = {}
        for node in walk([expression], lambda node: free(node.names)):
            if free(node.names):
                continue
            if not node.args:
                done[node] = at(self.functions[node.name])
                continue
            args = [
                done[a] if a in done else self._coefficient(a, continuous, at) for a in node.args
            ]
            if node.op == "^" and node.args[1].op == "number" and node.args[1].value.is_integer():
                args[1] = int(node.args[1].value)
            operation = _OPERATIONS.get(node.op) or getattr(ufl, node.op, None)
            if operation is None:
                raise InputError(
                    f"{node.op}() of a species or field has no weak form. With degree 1 it can be "
                    "used in a reaction; elsewhere, use comparisons."
                )
            done[node] = operation(*args)
        return done[expression] if done else self._coefficient(expression, continuous, at)

    def _coefficient(self, expression: Expr, continuous: bool, at: Callable) -> Any:
        uniform = self.environment.is_uniform(expression)
        key = (expression, continuous or self.environment.sites.are_nodes)
        if key not in self._coefficients:
            if uniform:
                coefficient = dolfinx.fem.Constant(self.space.mesh, 0.0)
            else:
                coefficient = dolfinx.fem.Function(
                    self.space.functions if key[1] else self.space.broken
                )
            self._coefficients[key] = (Coefficient(self.environment, expression), coefficient)
        coefficient = self._coefficients[key][1]
        return coefficient if uniform else at(coefficient)

    def names_in(self, form: ufl.Form) -> frozenset[str]:
        """The symbols behind those of its coefficients that are in a form."""
        used = {*form.coefficients(), *form.constants()}
        parts = [part for (part, _), (_, made) in self._coefficients.items() if made in used]
        return frozenset().union(*(part.names for part in parts))

    def refresh(self, t: float, parameters: Parameters = UNCHANGED) -> None:
        sites = self.environment.sites
        for (_, continuous), (source, coefficient) in self._coefficients.items():
            if not source.refresh(t, parameters):
                continue
            if isinstance(coefficient, dolfinx.fem.Constant):
                coefficient.value = source.value
            elif continuous:
                coefficient.x.array[:] = sites.to_nodes(source.value)
            else:
                dofs = self.space.broken.dofmap.list[: len(sites.corners)]
                coefficient.x.array[dofs] = source.value[sites.corners]
