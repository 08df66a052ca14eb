"""Exact derivatives of expressions."""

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
        else:
            slope = ZERO
            if partials := OPERATIONS[node.op].partials:
                for partial, arg in zip(partials(*node.args), node.args, strict=True):
                    slope = slope + partial * slopes[arg]
        slopes[node] = slope
    return slopes[expression]
