"""How one layer of a scenario extends and overrides another."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fempop.scenario.table import Key

PATH_KEYS = ("file", "raster", "state", "table")

# A table that names one of these is a different kind of thing from one that names another.
_KINDS = {
    "domain": ("shape", "file", "mesh"),
    "fields": ("smooth", "smooth_gradient", "average", "total"),
}
_KEPT_BY_A_NEW_DOMAIN = ("mesh_size", "regions", "lines")


def merge(old: Any, new: Any, path: Key = ()) -> Any:
    """`new` laid over `old`. Tables merge key by key, down to the things that are one value."""
    if not (isinstance(old, Mapping) and isinstance(new, Mapping)) or _is_one_value(path):
        return new
    if path == ("domain",) and _changes_kind(old, new, _KINDS["domain"], by_value="shape"):
        old = {key: old[key] for key in _KEPT_BY_A_NEW_DOMAIN if key in old and "mesh" not in new}
    elif path[:-1] == ("fields",) and _changes_kind(old, new, _KINDS["fields"]):
        old = {}
    elif path[:-1] == ("fields",) and {"region", "boundary"} & set(new):
        old = {key: value for key, value in old.items() if key not in ("region", "boundary")}
    elif path[:-1] == ("events",) and {"at", "every"} & set(new):
        dropped = ("every", "start") if "at" in new else ("at",)
        old = {key: value for key, value in old.items() if key not in dropped}
    elif path == ("time",) and {"every", "outputs"} & set(new):
        old = {key: value for key, value in old.items() if key not in ("every", "outputs")}
    return {**old, **{key: merge(old.get(key), value, (*path, key)) for key, value in new.items()}}


def assign(data: Mapping[str, Any], path: Key, value: Any) -> dict[str, Any]:
    """`data` with one value changed, even a value deep inside a thing that merges as a whole."""
    for depth in range(len(path) - 1, 0, -1):
        value = {path[depth]: value}
        held = lookup(data, path[:depth])
        switches_kind = path[0] == "boundary" or path[depth] in PATH_KEYS
        if isinstance(held, Mapping) and _inside_one_value(path[:depth]):
            value = {**held, **value} if path[depth] in held or not switches_kind else value
    return merge(data, {path[0]: value})


def lookup(data: Any, path: Key) -> Any:
    """The value at `path`, or None."""
    for key in path:
        data = data.get(key) if isinstance(data, Mapping) else None
    return data


def anchor(value: Any, folder: Path, path: Key = ()) -> Any:
    """A copy of `value`, with string keys, in which relative paths start from `folder`."""
    if isinstance(value, Mapping):
        return {str(key): anchor(item, folder, (*path, str(key))) for key, item in value.items()}
    names_a_file = path == ("initial",) or (
        bool(path)
        and path[-1] in PATH_KEYS
        and (path[0] == "domain" or len(path) > 2)
        and path[0] != "events"
        and path[-2:-1] != ("select",)
    )
    if names_a_file and path[-1] == "raster" and isinstance(value, list | tuple):
        return [anchor(item, folder, path) for item in value]
    if names_a_file and isinstance(value, str | os.PathLike):
        text = os.path.expanduser(value)
        if "\\" in text and not os.path.exists(folder / text):  # written on Windows
            text = text.replace("\\", "/")
        return os.path.normpath(folder / text)
    return value


def _is_one_value(path: Key) -> bool:
    depths = {"parameters": 2, "initial": 2, "probes": 2, "boundary": 3, "domain": 3}
    return bool(path) and len(path) == depths.get(path[0])


def _inside_one_value(path: Key) -> bool:
    return any(_is_one_value(path[:n]) for n in range(len(path) + 1))


def _changes_kind(old: Mapping, new: Mapping, kinds: tuple[str, ...], by_value: str = "") -> bool:
    def kind(table: Mapping) -> list:
        return [table[key] if key == by_value else key for key in kinds if key in table]

    return bool(kind(old) and kind(new)) and kind(old) != kind(new)
