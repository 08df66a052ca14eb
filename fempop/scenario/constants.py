"""Finds the parameters that are plain numbers, which geometry and settings may depend on."""

import graphlib
import math
import numbers
from collections.abc import Iterable, Mapping

from fempop.expressions.evaluate import evaluate
from fempop.expressions.operations import NOISE
from fempop.expressions.parser import NAME, canonical
from fempop.scenario.table import Table


def constant_parameters(parameters: Table) -> dict[str, float]:
    """The value of each parameter that depends on nothing but other such parameters."""
    trees = {}
    for name in parameters:
        value = parameters.get(name)
        if isinstance(value, str | numbers.Real):
            # Region names are not known yet, so any name passes here; the model checks them.
            words = NAME.findall(value) if isinstance(value, str) else []
            others = [word for word in words if canonical(word) not in ("e", "pi", "π", *NOISE)]
            trees[name] = parameters.expression(name, [*others, *parameters], noise=True)
    values: dict[str, float] = {}
    for name in in_order({name: tree.names for name, tree in trees.items()}, [parameters]):
        if trees[name].names <= values.keys():
            values[name] = float(evaluate(trees[name], values))
            if not math.isfinite(values[name]):
                raise parameters.error(name, f"comes to {values[name]}. It must be finite.")
    return values


def in_order(uses: Mapping[str, Iterable[str]], tables: Iterable[Table]) -> list[str]:
    """The names defined in `tables`, each after those that it uses."""
    graph = {name: sorted(uses.keys() & set(used)) for name, used in uses.items()}
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
        table = next(table for table in tables if circle[0] in table)
        message = f"circular definition: {' → '.join(circle)}. Define one without the others."
        raise table.error(circle[0], message) from None
