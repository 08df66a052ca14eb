"""Writing that leaves a file either whole or as it was."""

import contextlib
import csv
import errno
import io
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

from fempop.errors import InputError, Interrupted


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write into a message with its cure."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            cure = "What was saved before is whole. Make room, then use --resume."
            raise Interrupted(f"{path}: cannot be written: {error.strerror}. {cure}") from None
        cure = "Choose a folder that you can write to."
        raise InputError(f"{path}: cannot be written: {error.strerror}. {cure}") from None


@contextlib.contextmanager
def replacing(path: Path, durable: bool = False) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is complete."""
    draft = path.with_name(f".{path.name}.part")
    with writing(path):
        try:
            path.parent.mkdir(exist_ok=True)
            with open(draft, "wb") as file:
                yield file
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def write_json(path: Path, data: Any) -> None:
    # JSON has no NaN or infinity, so they become null.
    clean = json.loads(json.dumps(data), parse_constant=lambda _: None)
    write_text(path, json.dumps(clean, indent=2, ensure_ascii=False) + "\n")


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]], last: Sequence[str] = ()) -> None:
    """Every key of any row is a column."""
    columns = sorted(dict.fromkeys(key for row in rows for key in row), key=last.__contains__)
    text = io.StringIO()
    lines = [columns, *([row.get(column, "") for column in columns] for row in rows)]
    csv.writer(text, lineterminator="\n").writerows(map(_inert, line) for line in lines)
    write_text(path, text.getvalue())


def _inert(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula; an apostrophe keeps it text."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell
