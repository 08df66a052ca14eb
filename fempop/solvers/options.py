"""PETSc options, set under a prefix of their own and removed after use."""

import contextlib
import itertools
import re
from collections.abc import Iterator, Mapping
from typing import Any

from petsc4py import PETSc

from fempop.errors import FempopError
from fempop.scenario.table import Table

_SERIALS = itertools.count()
# PETSc reads these, but fempop decides such things itself, so they are kept from it and reported.
_OVERRULED = re.compile(
    r"ts_([ar]tol|max_(steps|time)|final_time|init_time|exact_final_time|run_steps)"
)
# Of the options of SNES, only these bear on fempop's own Newton method.
_FOR_OUR_NEWTON = re.compile(r"snes_(max_it|monitor.*|converged_reason|view)")


class Options:
    """The user's `[solver.petsc]`, over the defaults of the solvers that share this prefix."""

    def __init__(self, user: Mapping[str, Any], table: Table) -> None:
        self.prefix, self.user, self._table = f"fempop{next(_SERIALS)}_", user, table
        self._database = PETSc.Options(self.prefix)
        self._defaults: set[str] = set()
        own_newton = "snes_type" not in user and user.get("ts_type") != "rosw"
        self._overruled = [
            key
            for key in user
            if _OVERRULED.fullmatch(key)
            or (own_newton and key.startswith("snes_") and not _FOR_OUR_NEWTON.fullmatch(key))
        ]
        for key, value in user.items():
            if key in self._overruled and key.replace("_", "").isalnum():
                continue
            if not (key.isascii() and key.replace("_", "").isalnum()):
                raise table.error(key, "is not the name of a PETSc option.")
            if value is not False or not key.endswith(("_monitor", "_view", "_reason")):
                self._database[key] = None if value is True else value

    @classmethod
    def none(cls) -> "Options":
        """For a solver that the user's options do not reach."""
        return cls({}, Table({}))

    def default(self, options: Mapping[str, Any]) -> None:
        for key in options.keys() - self.user.keys():
            self._database[key] = options[key]
            self._defaults.add(key)

    def configure(self, solver: Any, suffix: str = "") -> None:
        solver.setOptionsPrefix(self.prefix + suffix)
        with self.blamed():
            solver.setFromOptions()

    def change(self, solver: Any, options: Mapping[str, Any]) -> None:
        """Set these alone. Reading the user's again would reopen their monitors' files."""
        self.default({f"change_{key}": value for key, value in options.items()})
        self.configure(solver, "change_")
        solver.setOptionsPrefix(self.prefix)

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        """If the user gave options, an error inside PETSc is most likely theirs."""
        try:
            yield
        except PETSc.Error as error:
            if isinstance(error.__cause__, FempopError):  # raised in one of our callbacks
                raise error.__cause__ from None
            if not self.user:
                raise
            lines = [line.partition("] ")[2] for line in str(error).splitlines()]
            reason = " ".join(line for line in lines if line and "() at " not in line)
            message = f"PETSc refused these options ({reason.strip('.')}). Correct or remove them."
            raise self._table.error(None, message) from None

    def unused(self) -> list[str]:
        database = PETSc.Options()
        held = database.getAll()
        return [
            key
            for key in self.user
            if key in self._overruled
            or (self.prefix + key in held and not database.used(self.prefix + key))
        ]

    def close(self) -> None:
        for key in {*self.user, *self._defaults}:
            self._database.delValue(key)
