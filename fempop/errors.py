"""The errors that users see, each with its exit status, and the warning."""

import contextlib
import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator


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


class FempopWarning(UserWarning):
    """The answer may be wrong: the message names the doubt and its cure."""


def issue_warning(text: str) -> None:
    """Warn at the user's own line, and again each time, where Python would warn only once."""
    frame = inspect.currentframe()
    assert frame is not None
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("fempop."):
        frame = frame.f_back
    module = frame.f_globals.get("__name__", "")
    warnings.warn_explicit(text, FempopWarning, frame.f_code.co_filename, frame.f_lineno, module)


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """For a study inside another, which reads the inner summary and reports for both."""
    with warnings.catch_warnings(action="ignore", category=FempopWarning):
        yield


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
