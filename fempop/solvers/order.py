"""Gets BDF past its stability limit."""

_TRIAL = 50


class OrderWatch:
    """Above order 2, BDF is unstable for weakly damped oscillations at moderate steps.

    Error control then holds the step there, long after the true oscillation has died. So when the
    step has stalled, order 2 gets a trial: it is stable, and lets the step grow past the trouble.
    """

    def __init__(self, order: int) -> None:
        self._high = self.order = order
        self._patience, self._count, self._size = 100, 0, 0.0

    def observe(self, size: float, faint: bool) -> bool:
        """Take a step's size, and whether it changed little. Say whether `order` has changed."""
        self._count += 1
        if self.order < self._high:
            escaped = size > 16 * self._size
            if not escaped and self._count < _TRIAL:
                return False
            self._patience = 100 if escaped else 3 * self._patience
            self.order, self._count = self._high, 0
            return True
        if not faint or not self._size / 3 < size < 3 * self._size:
            self._count, self._size = 0, size
        elif self._count >= self._patience and self._high > 2:
            self.order, self._count = 2, 0
            return True
        return False
