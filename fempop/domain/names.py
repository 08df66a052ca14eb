"""Names of regions and boundaries, which expressions and tables must be able to use."""

import re
from collections.abc import Iterable

from fempop.expressions.parser import KEYWORDS, NAME, canonical
from fempop.scenario.table import Table

_RESERVED = {
    "region": ("x", "y", "z", "t", "lon", "lat", "pi", "π", *KEYWORDS),
    "boundary": ("all", "x", "y", "z", "t"),
    "line": ("all", "x", "y", "z", "t"),
}


def check_name(table: Table, name: str, kind: str, taken: Iterable[str] = ()) -> None:
    """Refuse a name that the user chose for a region or a boundary, if it cannot serve."""
    if not isinstance(name, str) or not NAME.fullmatch(name):
        raise table.error(str(name), "a name is a letter, then letters, digits or _. Rename it.")
    if canonical(name) in _RESERVED[kind]:
        raise table.error(name, f"'{name}' has a meaning of its own. Rename the {kind}.")
    if canonical(name) in map(canonical, taken):
        raise table.error(name, f"the domain already has a {kind} '{name}'. Rename this one.")


def usable_names[T](groups: dict[str | int, T], kind: str) -> tuple[dict[str, T], list[str]]:
    """Name a mesh's named or numbered groups. Also return a notice for each name changed."""

    def serves(name: str) -> bool:
        return bool(NAME.fullmatch(name)) and name not in _RESERVED[kind]

    kept = {label for label in groups if isinstance(label, str) and serves(canonical(label))}
    taken = set(map(canonical, kept))
    named, notices = {}, []
    for label, members in groups.items():
        name = str(label)
        if label not in kept:
            text = canonical(label) if isinstance(label, str) else name.replace("-", "minus_")
            stem = re.sub(r"\W+", "_", text).strip("_")
            stem = stem if isinstance(label, str) and serves(stem) else f"{kind}_{stem}".strip("_")
            name, count = stem, 1
            while name in taken:
                name, count = f"{stem}_{count + 1}", count + 1
            taken.add(name)
            if isinstance(label, str) or count > 1:
                notices.append(f"The group {label!r} is called {name} here.")
        named[name] = members
    return named, notices
