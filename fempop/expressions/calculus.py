"""Exact derivatives of expressions."""

import math
from collections.abc import Collection

from fempop.expressions.evaluate import evaluate
from fempop.expressions.operations import OPERATIONS
from fempop.expressions.tree import ONE, ZERO, Expr, call, number, walk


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


def at_zero(expression: Expr, names: Collection[str]) -> Expr:
    """What is left of it where these symbols are zero; `ZERO` itself if nothing is."""
    left: dict[Expr, Expr] = {}
    for node in walk([expression]):
        args = [left[arg] for arg in node.args]
        if not args:
            left[node] = ZERO if node.name in names else node
        elif all(arg.op == "number" for arg in args):
            value = float(evaluate(call(node.op, *args), {}))
            left[node] = number(value) if math.isfinite(value) else call(node.op, *args)
        else:
            zeros = [arg is ZERO for arg in args]
            rules = {"*": any(zeros), "/": zeros[0], "^": zeros[0], "where": all(zeros[1:])}
            left[node] = ZERO if rules.get(node.op) else call(node.op, *args)
    return left[expression]
