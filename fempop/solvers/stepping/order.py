"""Chooses the order of BDF, which PETSc leaves fixed."""

from collections.abc import Mapping
from typing import Any

_LOW, _HIGH = 3, 5
_AGE_SHARES = (0.25, 0.12, 0.07)
"""A step above the first share of the time since a restart calls for order 3, one above the second
for order 4, and one below the third for order 5. The gap keeps the order from flipping."""
_PATIENCE, _STALL = 100, 3
"""The step has stalled if it stays within a factor of 3 for 100 quiet steps. Each failed trial of
order 2 lengthens the wait by the same factor."""
_TRIAL, _ESCAPE = 50, 16
"""Order 2 gets so many steps, in which to lengthen the step so many times."""
_CRANK_NICOLSON = 0.5


def chosen_order(options: Mapping[str, Any]) -> int | None:
    """The order of the method that the user's PETSc options choose, or the least it can be."""
    method = options.get("ts_type", "bdf")
    if method == "bdf":
        return int(options["ts_bdf_order"]) if "ts_bdf_order" in options else None
    return (
        1
        if method == "beuler"
        or float(options.get("ts_theta_theta", _CRANK_NICOLSON)) != _CRANK_NICOLSON
        else 2
    )


class OrderChoice:
    """Order 5 is the most accurate, but fails in two ways that lower orders do not.

    It cannot lengthen its steps quickly, so it waits until they are short beside the time run.

    It is unstable for weakly damped oscillations at moderate steps, and error control then holds
    the step there long after the true oscillation has died. So when the step has stalled, order 2
    gets a trial: it is stable, and lets the step grow past the trouble.
    """

    FIRST = _LOW

    def __init__(self) -> None:
        self.order = self.FIRST
        self._patience, self._count, self._size = _PATIENCE, 0, 0.0

    def observe(self, size: float, age: float, is_quiet: bool) -> None:
        """Take a step's size, the time since the last restart, and whether the step did little."""
        self._count += 1
        if self.order == 2:
            escaped = size > _ESCAPE * self._size
            if escaped or self._count >= _TRIAL:
                self._patience = _PATIENCE if escaped else _STALL * self._patience
                self.order, self._count = _LOW + 1, 0
            return
        if not is_quiet or not self._size / _STALL < size < _STALL * self._size:
            self._count, self._size = 0, size
        if self._count >= self._patience:
            self.order, self._count = 2, 0
        elif size > _AGE_SHARES[0] * age:
            self.order = _LOW
        elif size < _AGE_SHARES[2] * age:
            self.order = _HIGH
        elif size > _AGE_SHARES[1] * age or self.order == _LOW:
            self.order = _LOW + 1
