"""What a scenario says, merged from a model, a file and single settings."""

from __future__ import annotations

import datetime
import functools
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
    *("events", "observations", "fit"),
)

type _Merged = tuple[dict[str, Any], dict[Key, str]]


class Specification:
    """The inside of a `Scenario`. It is never changed: `changed` makes another."""

    def __init__(self, data: dict[str, Any], origins: dict[Key, str], name: str) -> None:
        self.data, self.origins, self.name = data, origins, name
        table = Table(data, (), origins)
        self.limits = read_limits(table.table("limits"))
        table = replace(table, depth=self.limits.expression_depth)
        table.allow(_KEYS)
        table.text("description", "")
        self.table = replace(table, constants=constant_parameters(table.table("parameters")))

    @classmethod
    def from_tables(cls, tables: Mapping[str, Any]) -> Specification:
        return cls(*_extend(tables, Path.cwd(), "", ()), "scenario")

    @classmethod
    def from_file(cls, path: str | os.PathLike) -> Specification:
        return cls(*_read(Path(path), str(path), ()), Path(path).stem)

    def changed(self, changes: Mapping[str, Any]) -> Specification:
        """`changes` are keyed by dotted names, such as "domain.mesh_size"."""
        data, origins = self.data, dict(self.origins)
        for dotted, value in changes.items():
            path = tuple(dotted.split("."))
            source = f"{origins.get((), '')} (as changed)".strip()
            if path[0] in ("model", "format"):
                raise InputError(f"{source}: {path[0]}: cannot be changed. Edit the scenario file.")
            if len(path) == 1 and path[0] in self.table.table("parameters"):
                raise InputError(f"{source}: {dotted}: unknown key. Use parameters.{dotted}.")
            data = assign(data, path, anchor(value, Path.cwd(), path))
            origins = {key: old for key, old in origins.items() if key[: len(path)] != path}
            origins[path] = source
        _refuse_unused(self.data, Table(data, (), origins))
        return Specification(data, origins, self.name)

    def get(self, dotted: str) -> Any:
        """The value of a dotted name, or None."""
        return lookup(self.data, tuple(dotted.split(".")))

    def to_toml(self) -> str:
        return tomli_w.dumps({"format": FORMAT, **plain(self.data)})

    @functools.cached_property
    def shaping_parameters(self) -> frozenset[str]:
        """The parameters that the domain depends on, directly or through others."""
        parameters = self.table.table("parameters").data
        used = names_in(self.data.get("domain", {}))
        for _ in parameters:
            used |= names_in([v for name, v in parameters.items() if canonical(name) in used])
        return frozenset(name for name in parameters if canonical(name) in used)

    def geometry(self) -> str:
        """Text that two scenarios share only if they have the same domain."""
        domain = self.data.get("domain", {})
        used = sorted(names_in(domain) & {canonical(name) for name in self.table.constants})
        constants = {canonical(name): value for name, value in self.table.constants.items()}
        return repr((plain(domain, id), [constants[name] for name in used]))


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
    if isinstance(value, datetime.date):
        return value.isoformat()
    return value if isinstance(value, str | int | float) else other(value)


def unused_parameters(data: Mapping[str, Any]) -> list[str]:
    """The parameters whose names appear in no expression."""
    used = names_in({key: value for key, value in data.items() if key != "description"})
    parameters = data.get("parameters")
    names = parameters if isinstance(parameters, Mapping) else ()
    return [name for name in names if canonical(name) not in used]


def names_in(value: Any) -> set[str]:
    return {canonical(name) for text in _texts(value) for name in NAME.findall(text)}


def observed_names(scenario: Table) -> set[str]:
    """Those in what `[observations]` expect, and in their spreads and dispersions."""
    tables, keys = scenario.table("observations"), ("expected", "spread", "dispersion")
    return names_in([tables.table(name).get(key, "") for name in tables for key in keys])


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(item)


def _read(path: Path, source: str, parents: tuple[Path, ...]) -> _Merged:
    if path.resolve() in parents:
        raise InputError(f"{source}: model: the file extends itself. Break the circle.")
    return _extend(read_toml(path), path.absolute().parent, source, (*parents, path.resolve()))


def _extend(
    tables: Mapping[str, Any], folder: Path, source: str, parents: tuple[Path, ...]
) -> _Merged:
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
