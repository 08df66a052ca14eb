"""The built-in models, each a scenario fragment shipped in the package."""

import os
from pathlib import Path

from fempop.errors import InputError

_FOLDER = Path(__file__).parent.parent / "model" / "builtin"


def models() -> dict[str, Path]:
    """The name and the file of each built-in model."""
    return {path.stem: path for path in sorted(_FOLDER.glob("*.toml"))}


def write_starter(path: str | os.PathLike) -> None:
    """Write a scenario that runs as it is, with comments on what to change."""
    try:
        with open(path, "xb") as file:
            file.write((Path(__file__).parent / "starter.toml").read_bytes())
    except OSError as error:
        raise InputError(
            f"{path}: cannot be created: {error.strerror}. Choose another name."
        ) from None
