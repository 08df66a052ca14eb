"""Parts a function of position from what multiplies it, so that it can be integrated by itself.

The mean of u/K(x) over a cell is u times the mean of 1/K, and not u over the mean of K. So an
expression is written as Σ g·h, where each g varies within a cell and holds no unknown, and no h
varies within a cell. The mean of the sum is then Σ mean(g)·h, exactly.
"""

from collections.abc import Iterable

from fempop.expressions.operations import HARMONIC_MEAN, INNER_MEAN, MARKS, MEAN, STEPS, TESTS
from fempop.expressions.tree import ONE, ZERO, Expr, call, replaced, walk

type Terms = dict[Expr, Expr]
"""The h of each g."""

_MOST_TERMS = 32
"""A product is not multiplied out into more, since each is integrated apart."""
_MOST_STEPS = 3
"""Each step inside a function of the unknowns doubles the terms."""
_HIGHEST_POWER = 4
"""A greater power is not multiplied out."""


class Separation:
    def __init__(
        self,
        places: Iterable[str],
        unknowns: Iterable[str],
        others: Iterable[str] = (),
        constants: Iterable[str] = (),
        indicators: Iterable[str] = (),
    ) -> None:
        """The `places` vary within a cell, and the `indicators` among them are 0 or 1.

        The `others`, such as t, and any factors that are `constants`, are kept out of each g where
        they can be, so that it need not be integrated again when they change.
        """
        self._places, self._unknowns = frozenset(places), frozenset(unknowns)
        self._outside = self._unknowns.union(others)
        self._constants, self._indicators = frozenset(constants), frozenset(indicators)
        self._known: dict[tuple[Expr, int], Terms] = {}

    def marked(self, expression: Expr) -> Expr:
        """The same function, with each g marked as a `MEAN`.

        What cannot be parted from an unknown, as in exp(−g u), is marked as an `INNER_MEAN`.
        """
        is_plain = expression.names.isdisjoint(self._places)
        if is_plain or marks_in(expression):
            return expression
        return self._sum(self.terms(expression), MEAN)

    def has_edges(self, expression: Expr) -> bool:
        """Whether it can jump from one place to the next."""
        steps = (node for node in walk([expression]) if node.op in (*STEPS, "mod"))
        return bool(expression.names & self._indicators) or any(
            step.names & self._places for step in steps
        )

    def harmonic(self, expression: Expr) -> Expr:
        """The same function, with its factor g marked as a `HARMONIC_MEAN` if it has one."""
        g, h = self.factors(expression)
        return self.marked(h) if g is ONE else call(HARMONIC_MEAN, g) * h

    def factors(self, expression: Expr) -> tuple[Expr, Expr]:
        """A g and an h whose product it is. The g is 1 if there is no other."""
        if len(terms := self.terms(expression)) == 1:
            return next(iter(terms.items()))
        if expression.names.isdisjoint(self._unknowns):
            return expression, ONE
        return ONE, expression

    def terms(self, expression: Expr, steps: int = _MOST_STEPS) -> Terms:
        def is_whole(node: Expr) -> bool:
            if node.names.isdisjoint(self._places) or not node.args:
                return True
            has_factor = node.op in ("*", "/", "neg") and node.names & self._constants
            return node.names.isdisjoint(self._outside) and not has_factor

        known = self._known
        for node in walk([expression], lambda node: (node, steps) in known or is_whole(node)):
            if (node, steps) in known:
                continue
            if is_whole(node):
                found = {ONE: node} if node.names.isdisjoint(self._places) else {node: ONE}
            else:
                args = [known[arg, steps] for arg in node.args]
                found = self._combined(node, args) or self._inseparable(node, args, steps)
            known[node, steps] = found
        return known[expression, steps]

    def _combined(self, node: Expr, args: list[Terms]) -> Terms | None:
        first, last = args[0], args[-1]
        if node.op == "neg":
            return _negated(first)
        if node.op in ("+", "-"):
            return _added(first, last if node.op == "+" else _negated(last))
        if node.op == "*":
            return _multiplied(first, last)
        if node.op == "/" and len(last) == 1:
            ((g, h),) = last.items()
            return _multiplied({a: b / h for a, b in first.items()}, {ONE / g: ONE})
        if node.op == "^" and node.args[1].value in range(2, _HIGHEST_POWER + 1):
            # A square that holds no unknown is left whole, as its terms could cancel.
            power = first if node.names & self._unknowns else None
            for _ in range(1, int(node.args[1].value)):
                power = power and _multiplied(power, first)
            return power
        if node.op == "where":
            test, yes, no = node.args[0], args[1], args[2]
            if test.names.isdisjoint(self._places):
                return {g: call("where", test, yes.get(g, ZERO), no.get(g, ZERO)) for g in yes | no}
            if test.names.isdisjoint(self._unknowns):
                return _chosen(test, yes, no)
        return None

    def _inseparable(self, node: Expr, args: list[Terms], steps: int) -> Terms:
        if node.names.isdisjoint(self._unknowns):
            return {node: ONE}
        if steps and (step := self._step_in(node)) is not None:
            yes, no = (self.terms(replaced(node, {step: to}), steps - 1) for to in (ONE, ZERO))
            return _chosen(step, yes, no)
        return {ONE: call(node.op, *(self._sum(terms, INNER_MEAN) for terms in args))}

    def _step_in(self, expression: Expr) -> Expr | None:
        """The outermost part that depends on position, and is either 0 or 1."""

        def is_step(node: Expr) -> bool:
            is_placed = bool(node.names & self._places) and node.names.isdisjoint(self._unknowns)
            return is_placed and (node.op in TESTS or node.name in self._indicators)

        return next(filter(is_step, walk([expression], is_step)), None)

    def _sum(self, terms: Terms, mark: str) -> Expr:
        total = ZERO
        for g, h in terms.items():
            mean = g if g is ONE or g.name in ("x", "y", "z") else call(mark, g)
            if g.op == "where" and h.args:  # the branch that is not taken may have no value
                total += call("where", call("==", mean, ZERO), ZERO, mean * h)
            else:
                total += mean * h
        return total


def marks_in(expression: Expr) -> list[Expr]:
    return [node for node in walk([expression]) if node.op in MARKS]


def _negated(terms: Terms) -> Terms:
    return {g: -h for g, h in terms.items()}


def _added(first: Terms, second: Terms) -> Terms:
    return {g: first.get(g, ZERO) + second.get(g, ZERO) for g in first | second}


def _multiplied(first: Terms, second: Terms) -> Terms | None:
    if len(first) * len(second) > _MOST_TERMS:
        return None
    product: Terms = {}
    for a, b in first.items():
        for c, d in second.items():
            g = _times(a, c) if a.op == "where" else _times(c, a) if c.op == "where" else a * c
            product[g] = product.get(g, ZERO) + b * d
    return product


def _times(choice: Expr, factor: Expr) -> Expr:
    test, yes, no = choice.args
    return call("where", test, yes * factor, no * factor)


def _chosen(test: Expr, yes: Terms, no: Terms) -> Terms:
    return _added(
        {call("where", test, g, ZERO): h for g, h in yes.items()},
        {call("where", test, ZERO, g): h for g, h in no.items()},
    )
