"""The built-in models, each a scenario fragment shipped in the package."""

import os
from pathlib import Path

from fempop.errors import InputError

_FOLDER = Path(__file__).parent.parent / "model" / "builtin"


def models() -> dict[str, Path]:
    """List the built-in models.

    Returns
    -------
    dict
        The file of each, by its name. Each file is a scenario, and can be read or copied.

    Examples
    --------
    >>> import fempop
    >>> fempop.models()["fisher_kpp"].name
    'fisher_kpp.toml'
    """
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
