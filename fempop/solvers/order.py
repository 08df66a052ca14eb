"""Chooses the order of BDF, which PETSc leaves fixed."""

from collections.abc import Mapping
from typing import Any

_TRIAL = 50


def chosen_order(options: Mapping[str, Any]) -> int | None:
    """The order of the method that the user's PETSc options choose, or the least it can be."""
    method = options.get("ts_type", "bdf")
    if method == "bdf":
        return int(options["ts_bdf_order"]) if "ts_bdf_order" in options else None
    return 1 if method == "beuler" or float(options.get("ts_theta_theta", 0.5)) != 0.5 else 2


class OrderWatch:
    """Order 5 is the most accurate, but fails in two ways that lower orders do not.

    It cannot lengthen its steps quickly, so it waits until they are short beside the time run.

    It is unstable for weakly damped oscillations at moderate steps, and error control then holds
    the step there long after the true oscillation has died. So when the step has stalled, order 2
    gets a trial: it is stable, and lets the step grow past the trouble.
    """

    def __init__(self) -> None:
        self.order = 3
        self._patience, self._count, self._size = 100, 0, 0.0

    def observe(self, size: float, age: float, faint: bool) -> None:
        """Take a step's size, the time since the last restart, and whether the step did little."""
        self._count += 1
        if self.order == 2:
            escaped = size > 16 * self._size
            if escaped or self._count >= _TRIAL:
                self._patience = 100 if escaped else 3 * self._patience
                self.order, self._count = 4, 0
            return
        if not faint or not self._size / 3 < size < 3 * self._size:
            self._count, self._size = 0, size
        if self._count >= self._patience:
            self.order, self._count = 2, 0
        elif size > 0.25 * age:
            self.order = 3
        elif size < 0.07 * age:
            self.order = 5
        elif size > 0.12 * age or self.order == 3:
            self.order = 4
