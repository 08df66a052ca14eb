"""Expression trees. Equal trees are one object, so shared parts are visited once."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping


class Expr:
    """A number, a symbol, or an operation on other expressions."""

    __slots__ = ("__weakref__", "args", "name", "names", "op", "size", "value")
    _known: weakref.WeakValueDictionary[tuple, Expr] = weakref.WeakValueDictionary()

    op: str
    args: tuple[Expr, ...]
    value: float
    name: str
    names: frozenset[str]
    """Every symbol in the tree."""
    size: int
    """The count of nodes, were shared parts written out."""

    def __new__(cls, op: str, args: tuple[Expr, ...], value: float = 0.0, name: str = "") -> Expr:
        key = (op, args, value, name)
        self = cls._known.get(key)
        if self is None:
            self = cls._known[key] = super().__new__(cls)
            self.op, self.args, self.value, self.name = key
            self.names = frozenset([name] if name else []).union(*(a.names for a in args))
            self.size = 1 + sum(a.size for a in args)
        return self

    def __reduce__(self) -> tuple:
        return Expr, (self.op, self.args, self.value, self.name)

    def __repr__(self) -> str:
        if self.args:
            return f"{self.op}({', '.join(map(repr, self.args))})"
        return self.name or repr(self.value)

    # These operators drop zeros and ones, which keeps derivatives short and their sparsity exact.
    def __add__(self, other: Expr) -> Expr:
        return other if self is ZERO else self if other is ZERO else call("+", self, other)

    def __sub__(self, other: Expr) -> Expr:
        return self if other is ZERO else -other if self is ZERO else call("-", self, other)

    def __neg__(self) -> Expr:
        return number(-self.value) if self.op == "number" else call("neg", self)

    def __mul__(self, other: Expr) -> Expr:
        if self is ZERO or other is ZERO:
            return ZERO
        return other if self is ONE else self if other is ONE else call("*", self, other)

    def __truediv__(self, other: Expr) -> Expr:
        return self if self is ZERO or other is ONE else call("/", self, other)

    def __pow__(self, other: Expr) -> Expr:
        return ONE if other is ZERO else self if other is ONE else call("^", self, other)


def number(value: float) -> Expr:
    return Expr("number", (), float(value) + 0.0)


def symbol(name: str) -> Expr:
    return Expr("symbol", (), name=name)


def call(op: str, *args: Expr) -> Expr:
    return Expr(op, args)


ZERO, ONE, TWO = number(0), number(1), number(2)


def walk(roots: Iterable[Expr], leaf: Callable[[Expr], bool] | None = None) -> Iterator[Expr]:
    """Yield each distinct node after its arguments, without looking inside a `leaf`."""
    seen: set[Expr] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, ready = stack.pop()
        if ready:
            yield node
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            if leaf is None or not leaf(node):
                stack.extend((arg, False) for arg in reversed(node.args))


def substitute(expression: Expr, replacements: Mapping[str, Expr]) -> Expr:
    """Replace symbols by expressions."""
    used = expression.names & replacements.keys()
    return replaced(expression, {symbol(name): replacements[name] for name in used})


def replaced(expression: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    """Replace any parts by others."""
    done: dict[Expr, Expr] = {}
    for node in walk([expression], replacements.__contains__):
        if node.args and node not in replacements:
            done[node] = call(node.op, *(done[arg] for arg in node.args))
        else:
            done[node] = replacements.get(node, node)
    return done[expression]


def free_parts(roots: Iterable[Expr], names: Iterable[str]) -> list[Expr]:
    """The largest sub-expressions that hold none of `names`."""
    free = frozenset(names).isdisjoint
    return [node for node in walk(roots, lambda node: free(node.names)) if free(node.names)]
