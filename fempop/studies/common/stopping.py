"""Stops work in good order: on SIGTERM or SIGINT, or before a limit on wall-clock time."""

import signal
import threading
import time
from typing import Any

from mpi4py import MPI

from fempop.errors import InputError
from fempop.parallel import reduce

_REASONS = (None, "the wall-time limit", "a signal")


class Stopper:
    """Within its `with` block a signal only raises a flag, which all ranks then see together."""

    def __init__(self, comm: MPI.Comm, wall_time: float | None, started: float) -> None:
        if wall_time is not None and not wall_time > 0:
            raise InputError(f"wall time: must be a positive number of seconds, not {wall_time}.")
        self.comm, self._limit, self._started = comm, wall_time, started
        self._last, self._longest = time.monotonic(), 0.0
        self._signalled = False
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> "Stopper":
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._handlers[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _handle(self, number: int, _: object) -> None:
        self._signalled = True
        outer = self._handlers.get(number)
        if isinstance(getattr(outer, "__self__", None), Stopper):  # a sweep must stop with its case
            outer(number, None)  # type: ignore[misc]

    def remaining(self) -> float | None:
        """The seconds left, the same on every rank, if there is a limit."""
        if self._limit is None:
            return None
        return self.comm.bcast(max(1e-3, 0.97 * self._limit - (time.monotonic() - self._started)))

    def reason(self) -> str | None:
        """Why work must stop now, if it must. Call it on every rank, between pieces of work."""
        now = time.monotonic()
        self._last, self._longest = now, max(self._longest, now - self._last)
        # Leave time for one more piece as slow as the slowest so far, and for saving.
        spare = 2 * self._longest + min(0.05 * (self._limit or 0), 30)
        late = self._limit is not None and now - self._started + spare > self._limit
        return _REASONS[int(reduce(self.comm, 2 if self._signalled else late, MPI.MAX))]
