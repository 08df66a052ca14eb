"""The errors that users see, each with its exit status, and the warning."""

import contextlib
import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator


class FempopError(Exception):
    """A fault whose message is all that the user needs. It is raised on every rank.

    Examples
    --------
    >>> import fempop
    >>> issubclass(fempop.InputError, fempop.FempopError)
    True
    """

    exit_status = 1


class InputError(FempopError, ValueError):
    """Bad input. The message names the file, the key and the cure.

    Examples
    --------
    >>> import fempop
    >>> try:
    ...     fempop.Scenario(domian={})
    ... except fempop.InputError as error:
    ...     print(error)
    domian: unknown key 'domian'. Did you mean 'domain'?
    """

    exit_status = 2


class NoChange(InputError):
    """A bracket holds no threshold, at least on this mesh."""


class SolverError(FempopError, RuntimeError):
    """The solver failed. The message gives the time and the cause.

    Examples
    --------
    >>> import fempop
    >>> scenario = fempop.Scenario(
    ...     domain={"shape": "patches", "count": 1},
    ...     species={"u": {"reaction": "u^2"}},
    ...     initial={"u": 1},
    ...     time={"end": 2},
    ... )
    >>> try:
    ...     fempop.run(scenario)
    ... except fempop.SolverError as error:
    ...     print("blows up" in str(error))
    True
    """


class NoWave(SolverError):
    """The initial data lead to no wave."""


class Interrupted(FempopError):
    """Work was stopped early, and can be resumed.

    Examples
    --------
    >>> import fempop
    >>> scenario = fempop.Scenario(
    ...     domain={"shape": "patches", "count": 1},
    ...     species={"u": {"reaction": "-u"}},
    ...     initial={"u": 1},
    ...     time={"end": 2},
    ... )
    >>> try:
    ...     fempop.run(scenario, wall_time=1e-6)
    ... except fempop.Interrupted as error:
    ...     print("--resume" in str(error))
    True
    """

    exit_status = 3


class FempopWarning(UserWarning):
    """The answer may be wrong. The message names the doubt and its cure.

    Examples
    --------
    To make any doubt an error:

    >>> import fempop, warnings
    >>> with warnings.catch_warnings(action="error", category=fempop.FempopWarning):
    ...     result = fempop.mesh(fempop.Scenario(domain={"shape": "interval"}))
    """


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
