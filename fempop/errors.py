"""The errors that users see, each with its exit status."""

import difflib
from collections.abc import Iterable


class FempopError(Exception):
    """A fault whose message is all that the user needs. It is raised on every rank."""

    exit_status = 1


class InputError(FempopError, ValueError):
    """Bad input: the message names the file, the key and the cure."""

    exit_status = 2


class SolverError(FempopError, RuntimeError):
    """The solver failed: the message gives the time and the cause."""


class Interrupted(FempopError):
    """Work was stopped early, and can be resumed."""

    exit_status = 3


def suggest(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known name, or else lists them."""
    names = list(known)
    near = [other for other in names if other.casefold() == name.casefold()]
    near = near or difflib.get_close_matches(name, names, n=1, cutoff=0.5)
    if near:
        return f"Did you mean '{near[0]}'?"
    if not names:
        return "There are none to choose from."
    return "Choose from: " + ", ".join(names[:30]) + (", …" if len(names) > 30 else ".")
