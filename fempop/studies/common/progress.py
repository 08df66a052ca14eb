"""Progress: a bar for a person at a terminal or in a notebook, and plain lines for a log."""

import os
import sys
import time
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fempop.errors import InputError, suggest

MODES = ("auto", "bar", "lines", "none")


def tell(comm: MPI.Comm, mode: str, text: str) -> None:
    if comm.rank == 0 and mode != "none":
        print(text, file=sys.stderr, flush=True)


class Progress:
    """Counts toward a `total`, if one is known. Use it in a `with` block."""

    def __init__(self, comm: MPI.Comm, mode: str, title: str, total: float | None = None) -> None:
        if mode not in MODES:
            raise InputError(f"progress: unknown mode '{mode}'. {suggest(mode, MODES)}")
        if mode == "auto":
            mode = "bar" if _in_notebook() or _at_terminal(comm) else "lines"
        self._mode = mode if comm.rank == 0 else "none"
        self._title, self._total = title, total
        self._started = self._spoke = time.monotonic()
        self._bar: Any = None
        if self._mode == "bar":
            from tqdm import tqdm

            layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}" if total else "{desc} {elapsed}"
            self._bar = tqdm(
                desc=title,
                total=total,
                bar_format=layout + "{postfix}",
                ncols=79,
                file=sys.stdout if _in_notebook() else sys.stderr,  # notebooks paint stderr red
            )

    def update(self, done: float, text: str) -> None:
        now = time.monotonic()
        if self._bar is not None:
            self._bar.n = min(done, self._total or done)
            self._bar.set_postfix_str(text, refresh=now > self._spoke + 0.1)
            self._spoke = now if now > self._spoke + 0.1 else self._spoke
        # Lines come ever more rarely, so that a week's log stays short.
        elif self._mode == "lines" and now - self._spoke > max(5, (now - self._started) / 10):
            share = f" ({done / self._total:.0%})" if self._total else ""
            print(
                f"{self._title}: {text}{share}, {now - self._started:.0f} s",
                file=sys.stderr,
                flush=True,
            )
            self._spoke = now

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()


def _in_notebook() -> bool:
    return "ipykernel" in sys.modules


def _at_terminal(comm: MPI.Comm) -> bool:
    if sys.stderr.isatty() or comm.size == 1:
        return sys.stderr.isatty()
    # mpirun gives its ranks pipes, so look at where the launcher's own output goes.
    process = Path(f"/proc/{os.getppid()}")
    try:
        for _ in range(3):
            if (process / "comm").read_text().startswith(("mpirun", "mpiexec", "prterun")):
                return os.readlink(process / "fd/2").startswith(("/dev/pts", "/dev/tty"))
            process = Path("/proc") / (process / "stat").read_text().rpartition(")")[2].split()[1]
    except OSError:
        pass
    return False
