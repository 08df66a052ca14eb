"""Exact derivatives of expressions."""

from collections.abc import Mapping

from fempop.expressions.operations import OPERATIONS
from fempop.expressions.tree import ONE, ZERO, Expr, call, walk


def derivative(expression: Expr, name: str) -> Expr:
    """The partial derivative with respect to a symbol; `ZERO` itself if it cannot matter."""
    slopes: dict[Expr, Expr] = {}
    for node in walk([expression], lambda node: name not in node.names):
        if name not in node.names:
            slope = ZERO
        elif not node.args:
            slope = ONE
        elif node.op == "where":
            # Choosing, where multiplying by 0 would let a NaN out of the branch not taken.
            test, yes, no = node.args
            slope = call("where", test, slopes[yes], slopes[no])
        elif node.op in ("min", "max", "abs"):
            # At a corner, the slope is that toward larger values: densities can only rise from 0.
            pick = "min" if node.op == "min" else "max"
            a, b = (node.args[0], -node.args[0]) if node.op == "abs" else node.args
            da, db = (slopes[a], -slopes[a]) if node.op == "abs" else (slopes[a], slopes[b])
            chosen = call("where", call("<" if pick == "min" else ">", a, b), da, db)
            slope = call("where", call("==", a, b), call(pick, da, db), chosen)
        else:
            slope = ZERO
            if partials := OPERATIONS[node.op].partials:
                for partial, arg in zip(partials(*node.args), node.args, strict=True):
                    slope = slope + partial * slopes[arg]
        slopes[node] = slope
    return slopes[expression]


def vanishes(expression: Expr, constants: Mapping[str, float]) -> bool:
    """Whether it is zero for every state, because a constant factor is."""
    zero: dict[Expr, bool] = {}
    for node in walk([expression]):
        parts = [zero[arg] for arg in node.args]
        if node.op in ("+", "-", "neg", "*", "/"):
            zero[node] = {"*": any(parts), "/": parts[0]}.get(node.op, all(parts))
        else:
            zero[node] = node is ZERO or constants.get(node.name) == 0
    return zero[expression]
