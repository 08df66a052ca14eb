"""A table of a scenario, which knows where each key was written and checks what it hands out."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from fempop.errors import InputError, suggest
from fempop.expressions.evaluate import evaluate
from fempop.expressions.parser import DEPTH, parse
from fempop.expressions.tree import Expr, number

type Key = tuple[str, ...]

REQUIRED: Any = object()


@dataclass(frozen=True)
class Table:
    """Every getter raises an `InputError` that names the file and the key."""

    data: Mapping[str, Any]
    prefix: Key = ()
    origins: Mapping[Key, str] = field(default_factory=dict)
    """The file, or other source, of each key; the longest matching prefix applies."""
    constants: Mapping[str, float] = field(default_factory=dict)
    """The constant parameters, which any number may be an expression of."""
    depth: int = DEPTH

    def __contains__(self, key: str) -> bool:
        return key in self.data

    def __iter__(self) -> Iterator[str]:
        return iter(self.data)

    def origin(self, path: Key) -> str:
        known = (path[:n] for n in range(len(path), -1, -1) if path[:n] in self.origins)
        return self.origins.get(next(known, ()), "")

    def where(self, key: str | None = None) -> str:
        """The source and dotted name of a key, or of the table itself."""
        path = self.prefix if key is None else (*self.prefix, key)
        return ": ".join(filter(None, [self.origin(path), ".".join(path)]))

    def error(self, key: str | None, message: str) -> InputError:
        where = self.where(key)
        return InputError(f"{where}: {message}" if where else message)

    def allow(self, keys: Iterable[str], what: str = "key") -> None:
        """Refuse any key but these."""
        keys = list(keys)
        for key in self.data:
            if key not in keys:
                raise self.error(key, f"unknown {what} '{key}'. {suggest(key, keys)}")

    def get(self, key: str, default: Any = REQUIRED) -> Any:
        if key not in self.data and default is REQUIRED:
            raise self.error(key, f"this key is missing. Add `{key} = …`.")
        return self.data.get(key, default)

    def table(self, key: str) -> Table:
        """A table within this one; empty if absent."""
        value = self.get(key, {})
        if not isinstance(value, Mapping):
            raise self.error(key, f"expected a table such as {{ key = … }}, found {_show(value)}.")
        return replace(self, data=value, prefix=(*self.prefix, key))

    def expression(
        self, key: str, names: Iterable[str], default: Any = REQUIRED, *, noise: bool = False
    ) -> Expr:
        return self.parse(key, self.get(key, default), names, noise=noise)

    def parse(self, key: str, value: Any, names: Iterable[str], *, noise: bool = False) -> Expr:
        """A number or an expression, which is `key`'s value or a part of it."""
        if isinstance(value, str):
            try:
                stream = ".".join((*self.prefix, key)) if noise else None
                return parse(value, names, stream, self.depth)
            except InputError as error:
                raise self.error(key, str(error)) from None
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise self.error(key, f"expected a number or an expression, found {_show(value)}.")
        if not -1e308 < cast(float, value) < 1e308:
            raise self.error(key, f"expected a finite number, found {_show(value)}.")
        return number(float(value))

    def constant(self, key: str, value: Any) -> float:
        """The value of a number or an expression of constants, which is `key`'s or a part of it."""
        result = float(evaluate(self.parse(key, value, self.constants), self.constants))
        if not math.isfinite(result):
            raise self.error(key, f"{_show(value)} comes to {result}. It must be a finite number.")
        return result

    def number(
        self,
        key: str,
        default: Any = REQUIRED,
        *,
        above: float | None = None,
        least: float | None = None,
    ) -> float:
        if key not in self.data and default is not REQUIRED:
            return default
        value = self.constant(key, self.get(key))
        if above is not None and value <= above:
            raise self.error(key, f"must be greater than {above:g}, but is {value:g}.")
        if least is not None and value < least:
            raise self.error(key, f"must be at least {least:g}, but is {value:g}.")
        return value

    def integer(self, key: str, default: Any = REQUIRED, *, least: int | None = None) -> int:
        if key not in self.data and default is not REQUIRED:
            return default
        value = self.number(key, least=least)
        if value != int(value):
            raise self.error(key, f"must be a whole number, but is {value:g}.")
        return self.data[key] if isinstance(self.data[key], int) else int(value)

    def numbers(self, key: str, count: int | None = None, value: Any = REQUIRED) -> list[float]:
        """A list of numbers: `key`'s value, or the part of it given as `value`."""
        value = self.get(key) if value is REQUIRED else value
        if not is_list(value) or count not in (None, len(value)):
            wanted = "a list of numbers" if count is None else f"a list of {count} numbers"
            raise self.error(key, f"expected {wanted}, found {_show(value)}.")
        return [self.constant(key, item) for item in value]

    def flag(self, key: str, default: bool) -> bool:
        value = self.get(key, default)
        if not isinstance(value, bool):
            raise self.error(key, f"expected true or false, found {_show(value)}.")
        return value

    def text(self, key: str, default: Any = REQUIRED, choices: Iterable[str] = ()) -> str:
        if key not in self.data and default is not REQUIRED:
            return default
        value = self.get(key)
        if not isinstance(value, str):
            raise self.error(key, f"expected text in quotes, found {_show(value)}.")
        if choices and value not in choices:
            raise self.error(key, f"unknown {key} '{value}'. {suggest(value, choices)}")
        return value

    def path(self, key: str) -> Path:
        """An existing file or folder. `Scenario` has made the keys in `PATH_KEYS` absolute."""
        path = Path(self.text(key))
        try:
            if path.exists():
                return path
            near = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
        except (OSError, ValueError) as error:
            raise self.error(key, f"cannot open {path}: {error}.") from None
        cure = suggest(path.name, sorted(near)) if near else ""
        raise self.error(key, f"{path} does not exist. Paths start from the scenario file. {cure}")


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _show(value: Any) -> str:
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= 60 else text[:57] + "…"
