"""The whole description of a problem, merged from a model, a file and single settings."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from fempop.errors import InputError, suggest
from fempop.expressions.parser import NAME, canonical
from fempop.scenario.constants import constant_parameters
from fempop.scenario.library import models
from fempop.scenario.limits import read_limits
from fempop.scenario.merge import anchor, assign, lookup, merge
from fempop.scenario.reader import read_toml
from fempop.scenario.table import Key, Table, is_list

FORMAT = 1
_KEYS = (
    *("model", "description", "format", "seed", "domain", "parameters", "terms", "fields"),
    *("species", "boundary", "initial", "time", "probes", "arrival", "solver", "limits"),
)

type _Layers = tuple[dict[str, Any], dict[Key, str]]


class Scenario:
    """A model, a domain, initial data and settings. Keywords are the tables of a scenario file.

    >>> scenario = Scenario(model="switching", domain={"shape": "disk"})
    >>> scenario.set({"parameters.alpha": 2}).get("parameters.alpha")
    2
    """

    def __init__(self, **tables: Any) -> None:
        self._adopt(*_extend(tables, Path.cwd(), "", ()), name="scenario")

    @classmethod
    def load(cls, path: str | os.PathLike) -> Scenario:
        """Read a scenario file."""
        self = cls.__new__(cls)
        self._adopt(*_read(Path(path), str(path), ()), name=Path(path).stem)
        return self

    def set(self, changes: Mapping[str, Any]) -> Scenario:
        """A new scenario with these changes, keyed by dotted names such as "domain.mesh_size"."""
        data, origins = self._data, dict(self._origins)
        for dotted, value in changes.items():
            path = tuple(dotted.split("."))
            source = f"{origins.get((), '')} (as changed)".strip()
            if path[0] in ("model", "format"):
                raise InputError(f"{source}: {path[0]}: cannot be changed. Edit the scenario file.")
            if len(path) == 1 and path[0] in self._table.table("parameters"):
                raise InputError(f"{source}: {dotted}: unknown key. Use parameters.{dotted}.")
            data = assign(data, path, anchor(value, Path.cwd(), path))
            origins = {key: old for key, old in origins.items() if key[: len(path)] != path}
            origins[path] = source
        changed = type(self).__new__(type(self))
        _refuse_unused(self._data, Table(data, (), origins))
        changed._adopt(data, origins, self.name)
        return changed

    def get(self, dotted: str) -> Any:
        """The value of a dotted name, or None."""
        return lookup(self._data, tuple(dotted.split(".")))

    def to_toml(self) -> str:
        """The scenario as one file that needs no other. Python objects appear as descriptions."""
        return tomli_w.dumps({"format": FORMAT, **plain(self._data)})

    def _adopt(self, data: dict[str, Any], origins: dict[Key, str], name: str) -> None:
        self._data, self._origins, self.name = data, origins, name
        table = Table(data, (), origins)
        self._limits = read_limits(table.table("limits"))
        table = replace(table, depth=self._limits.expression_depth)
        table.allow(_KEYS)
        table.text("description", "")
        self._table = replace(table, constants=constant_parameters(table.table("parameters")))

    def _geometry(self) -> str:
        """Text that two scenarios share only if they have the same domain."""
        domain = self._data.get("domain", {})
        used = sorted(names_in(domain) & {canonical(name) for name in self._table.constants})
        constants = {canonical(name): value for name, value in self._table.constants.items()}
        return repr((plain(domain, id), [constants[name] for name in used]))

    def __repr__(self) -> str:
        return f"<Scenario {self.name}>"


def as_scenario(source: Scenario | str | os.PathLike) -> Scenario:
    return source if isinstance(source, Scenario) else Scenario.load(source)


def plain(
    value: Any, other: Callable[[Any], Any] = lambda v: f"<Python {type(v).__name__}>"
) -> Any:
    """`value` in the types that TOML and JSON hold, with `other` applied to the rest."""
    if isinstance(value, Mapping):
        return {str(key): plain(item, other) for key, item in value.items()}
    if is_list(value) and not hasattr(value, "_fields"):
        return [plain(item, other) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    return value if isinstance(value, str | int | float) else other(value)


def unused_parameters(data: Mapping[str, Any]) -> list[str]:
    """The parameters whose names appear in no expression."""
    used = names_in({key: value for key, value in data.items() if key != "description"})
    parameters = data.get("parameters")
    names = parameters if isinstance(parameters, Mapping) else ()
    return [name for name in names if canonical(name) not in used]


def names_in(value: Any) -> set[str]:
    return {canonical(name) for text in _texts(value) for name in NAME.findall(text)}


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(item)


def _read(path: Path, source: str, parents: tuple[Path, ...]) -> _Layers:
    if path.resolve() in parents:
        raise InputError(f"{source}: model: the file extends itself. Break the circle.")
    return _extend(read_toml(path), path.absolute().parent, source, (*parents, path.resolve()))


def _extend(
    tables: Mapping[str, Any], folder: Path, source: str, parents: tuple[Path, ...]
) -> _Layers:
    """Lay `tables` over the model that they name."""
    own = anchor(tables, folder)
    table = Table(dict(own), (), {(): source})
    table.allow(_KEYS)
    if table.integer("format", FORMAT) > FORMAT:
        raise table.error("format", "this file is from a later fempop. Upgrade fempop to read it.")
    own.pop("format", None)
    model = own.pop("model", None)
    if model is None:
        return own, {(): source}
    name = os.fspath(model) if isinstance(model, os.PathLike) else table.text("model")
    if name in models():
        base, origins = _read(models()[name], f"built-in model {name}", parents)
    elif os.path.isfile(folder / name):
        base, origins = _read(folder / name, str(folder / name), parents)
    else:
        cure = suggest(name, models())
        raise table.error("model", f"'{name}' is neither a built-in model nor a file. {cure}")
    inherited = Table(base, (), origins)
    origins = {key: inherited.origin(key) for key in _leaves(base) if lookup(own, key) is None}
    merged = Table(merge(base, own), (), {**origins, (): source})
    _refuse_unused(base, merged)
    return dict(merged.data), dict(merged.origins)


def _leaves(value: Any, path: Key = ()) -> Iterator[Key]:
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _leaves(item, (*path, key))
    else:
        yield path


def _refuse_unused(base: Mapping[str, Any], merged: Table) -> None:
    """A new parameter that nothing uses is a misspelt one, and would silently change nothing."""
    known = Table(base).table("parameters").data
    for name in unused_parameters(merged.data):
        if name not in known and (known or "species" in base):
            message = f"unknown parameter '{name}': nothing uses it. {suggest(name, known)}"
            raise merged.table("parameters").error(name, message)
