"""Chooses the order of BDF, which PETSc leaves fixed."""

from collections.abc import Mapping
from typing import Any

_LOW = 3
"""The order after a restart, which can lengthen its steps quickly."""
_HIGH = 5
"""The highest order that is stable enough to use."""
_LONG_STEP = 0.25
"""A step above this share of the time since a restart calls for order 3."""
_MIDDLING_STEP = 0.12
"""One above this share calls for order 4."""
_SHORT_STEP = 0.07
"""One below this share calls for order 5. The gap keeps the order from flipping."""
_PATIENCE = 100
"""The step has stalled if it stays much the same for so many quiet steps."""
_STALL = 3
"""That is, within this factor. Each failed trial of order 2 lengthens the wait as much."""
_TRIAL = 50
"""Order 2 gets so many steps in which to end a stall."""
_ESCAPE = 16
"""It has done so once the step is so many times longer."""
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
        elif size > _LONG_STEP * age:
            self.order = _LOW
        elif size < _SHORT_STEP * age:
            self.order = _HIGH
        elif size > _MIDDLING_STEP * age or self.order == _LOW:
            self.order = _LOW + 1
