"""The names of a model: who defines each, and what it stands for once written out."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from fempop.expressions.parser import KEYWORDS, NAME, canonical
from fempop.expressions.tree import Expr, substitute, symbol
from fempop.scenario.table import Table, is_list

_RESERVED = ("x", "y", "z", "t", *KEYWORDS)


class DomainInfo(NamedTuple):
    """What a model needs to know of its domain."""

    dimension: int
    regions: tuple[str, ...] = ()
    boundaries: tuple[str, ...] = ()
    has_geometry: bool = True
    """Whether it has distances and directions, which a network of patches has not."""
    geographic: bool = False
    has_depth: bool = False
    lines: tuple[str, ...] = ()


class Namespace:
    def __init__(self, scenario: Table, domain: DomainInfo, size_limit: int) -> None:
        self._size_limit = size_limit
        self._definitions: dict[str, Expr] = {}
        self._owners = {canonical(name): "a region" for name in domain.regions}
        self.names = ["x", "y", "z", "t", *domain.regions]
        for key in ("species", "fields", "parameters", "terms"):
            for name in scenario.table(key):
                self.claim(scenario.table(key), name)
        if domain.geographic:
            self.names += [name for name in ("lon", "lat") if name not in self.names]
        if domain.has_depth and "depth" not in self.names:
            self.names.append("depth")

    def claim(self, table: Table, key: str, name: str | None = None) -> None:
        name = key if name is None else name
        if not NAME.fullmatch(name):
            raise table.error(key, "a name is made of letters, digits and _, with no digit first.")
        if canonical(name) in _RESERVED:
            raise table.error(key, f"the name '{name}' is reserved. Choose another.")
        if owner := self._owners.get(canonical(name)):
            raise table.error(key, f"the name '{name}' is already {owner}. Choose another.")
        self._owners[canonical(name)] = f"in [{table.prefix[0]}]"
        self.names.append(name)

    def define(self, name: str, expression: Expr) -> None:
        """From now on, write `name` out as `expression`, itself already written out."""
        self._definitions[name] = expression

    def expand(self, expression: Expr) -> Expr:
        return substitute(expression, self._definitions)

    def written_out(self, table: Table, key: str, expression: Expr) -> Expr:
        expanded = self.expand(expression)
        if expanded.size > self._size_limit:
            raise table.error(
                key,
                f"has over {self._size_limit:,} operations once its terms are written out. "
                "Simplify it, or raise limits.expression_size.",
            )
        return expanded

    def read(self, table: Table, key: str, *default: Any, noise: bool = False) -> Expr:
        expression = table.expression(key, self.names, *default, noise=noise)
        return self.written_out(table, key, expression)


def refuse_names(table: Table, key: str, used: Expr, names: Iterable[str], cure: str) -> None:
    if found := sorted(used.names.intersection(names)):
        raise table.error(key, f"cannot depend on '{found[0]}'. {cure}")


def is_data(value: Any) -> bool:
    """Whether a value is sampled on the mesh, where a number or a text would be parsed."""
    return isinstance(value, Mapping) or is_list(value) or callable(value)


def data_symbol(table: Table, key: str) -> Expr:
    return symbol(f"data {'.'.join(table.prefix)}.{key}")  # the space keeps it from users' names
