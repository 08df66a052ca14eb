"""PETSc options, set under a prefix of their own and removed after use."""

import itertools
from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

from fempop.errors import InputError
from fempop.scenario.table import Table

_SERIALS = itertools.count()


class Options:
    """The user's `[solver.petsc]`, over the defaults of the solvers that share this prefix."""

    def __init__(self, user: Mapping[str, Any], table: Table) -> None:
        self.prefix, self.user, self._table = f"fempop{next(_SERIALS)}_", user, table
        self._database = PETSc.Options(self.prefix)
        self._defaults: set[str] = set()
        for key, value in user.items():
            if not (key.isascii() and key.replace("_", "").isalnum()):
                raise table.error(key, "is not the name of a PETSc option.")
            if value is not False or not key.endswith(("_monitor", "_view", "_reason")):
                self._database[key] = None if value is True else value

    def default(self, options: Mapping[str, Any]) -> None:
        for key in options.keys() - self.user.keys():
            self._database[key] = options[key]
            self._defaults.add(key)

    def configure(self, solver: Any, suffix: str = "") -> None:
        solver.setOptionsPrefix(self.prefix + suffix)
        try:
            solver.setFromOptions()
        except PETSc.Error as error:
            raise self.refusal(error) from None

    def refusal(self, error: PETSc.Error) -> InputError:
        lines = [line.partition("] ")[2] for line in str(error).splitlines()]
        reason = " ".join(line for line in lines if line and "() at " not in line)
        return self._table.error(None, f"PETSc refused these options: {reason} Correct them.")

    def unused(self) -> list[str]:
        held = [key for key in self.user if self.prefix + key in PETSc.Options().getAll()]
        return [key for key in held if not self._database.used(key)]

    def close(self) -> None:
        for key in {*self.user, *self._defaults}:
            self._database.delValue(key)
