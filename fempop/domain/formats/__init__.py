"""Readers of users' files. They raise `BadFile`, and `reading` says which key named the file."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from fempop.errors import InputError
from fempop.scenario.table import Table


class BadFile(Exception):
    """What is wrong with a file's contents, and the cure."""


@contextlib.contextmanager
def reading(table: Table, key: str) -> Iterator[Path]:
    """Yield the file that `key` names. Any failure to read it becomes one `InputError`."""
    path = table.path(key)
    if not path.is_file():
        raise table.error(key, f"{path} is not a file. Name a file.")
    if path.stat().st_size == 0:
        raise table.error(key, f"{path}: the file is empty. Check that it was saved whole.")
    try:
        yield path
    except InputError as error:
        if str(error).startswith(f"{path}: "):
            raise table.error(key, str(error)) from None
        raise
    except BadFile as error:
        raise table.error(key, f"{path}: {error}") from None
    except ImportError as error:
        gis = error.name in ("pyogrio", "pyproj", "rasterio")
        cure = "Install fempop's `gis` extra." if gis else "Install it."
        raise table.error(key, f"reading {path} needs the package {error.name}. {cure}") from None
    except Exception as error:
        # Libraries meet a damaged file with errors of every type.
        detail = " ".join(str(error).split())[:200].rstrip(".")
        raise table.error(
            key,
            f"{path}: it cannot be read as a {path.suffix} file{detail and f' ({detail})'}. "
            "Check that it is whole, and that its extension matches its contents.",
        ) from None
