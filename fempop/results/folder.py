"""A result folder, which one job at a time may write to."""

import contextlib
import errno
import fcntl
import os
import shutil
import tempfile
import weakref
from pathlib import Path
from typing import IO

from mpi4py import MPI

from fempop.errors import InputError
from fempop.parallel import on_root
from fempop.storage.files import writing

LOCK = ".fempop.lock"
_NUMBER = "[0-9]" * 6

# All that fempop writes in a folder, and so all that it will ever remove from one.
_OURS = (
    *("summary.json", "history.csv", "resolved.toml", "fields.pvd", "checkpoint.vtu"),
    *(f"fields/{_NUMBER}*.vtu", "states/*-[0-9]*.vtu", "modes.vtu", f"cases/{_NUMBER}*"),
    *("branch.csv", "folds.csv", "cycles.csv", "states.csv", "phase_plane.npz", "dispersion.csv"),
    *("threshold.csv", "sweep.csv", "sweep.json", "report.html"),
    *("final.png", "snapshots.png", "totals.png", "spacetime.png", "animation.mp4", "modes.png"),
    *("spectrum.png", "dispersion.png", "phase_plane.png", "bifurcation.png", "folds.png"),
    *("threshold.png", "sweep.png", "domain.png", "exported.msh", "exported.vtu"),
    *("arrival.vtu", "arrival.png", "regions.npz", "mesh.png"),
    *("states.png", "multipliers.png", "orbit.png", "wave.png", "wave.csv", "tails.png"),
    *("fit.json", "fit.csv", "fitted.toml", "profiles.csv", "fit.png", "residuals.png"),
    *("profiles.png", "forecast.csv", "forecast.vtu", "forecast.tif", "forecast.png"),
    *("survey.toml", "survey.png", "survey/simulated-*.csv"),
)


class Folder:
    """With no `path`, a temporary folder that lasts as long as this object."""

    def __init__(self, comm: MPI.Comm, path: str | os.PathLike | None, *, replace: bool) -> None:
        """Refuse at once a folder that holds results, unless it is to be `replace`d or resumed."""
        self.comm, self._replace = comm, replace
        self._lock: IO | None = None
        self._marker: Path | None = None
        self.path = on_root(comm, lambda: self._choose(path))
        if path is None:  # it lasts until the last rank has finished with it
            hold = self.path / f".held-by-{comm.rank}"
            with contextlib.suppress(OSError):  # another node may not see it
                hold.touch()
            comm.Barrier()
            weakref.finalize(self, _let_go, hold)

    def _choose(self, path: str | os.PathLike | None) -> Path:
        if path is None:
            return Path(tempfile.mkdtemp(prefix="fempop-"))
        self.path = Path(path)
        if os.path.isfile(path):
            raise InputError(f"{path}: is a file, where a folder is needed. Choose another.")
        self._refuse_results()
        return self.path

    def _refuse_results(self) -> None:
        if not self._replace and self._contents():
            raise InputError(
                f"{self.path}: holds earlier results. Choose another folder with -o, or replace "
                "them with --overwrite (in Python, overwrite=True)."
            )

    def _contents(self) -> list[Path]:
        with writing(self.path):
            return [path for pattern in _OURS for path in self.path.glob(pattern)]

    def claim(self) -> None:
        """Create the folder and lock it. The system drops the lock if the job is killed."""
        on_root(self.comm, self._claim)

    def _claim(self) -> None:
        if self._lock is not None:
            return
        with writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = open(self.path / LOCK, "a")  # noqa: SIM115
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                self.release()
                cure = "Wait for it to end, or choose another folder."
                raise InputError(f"{self.path}: another job is writing here. {cure}") from None
            self._claim_without_locks()
        self._refuse_results()  # another job may have come and gone since we looked

    def _claim_without_locks(self) -> None:
        try:
            (self.path / f"{LOCK}.held").mkdir()
        except FileExistsError:
            raise InputError(
                f"{self.path}: another job may be writing here, and this file system has no locks "
                f"to tell by. If none is, remove {LOCK}.held from the folder."
            ) from None
        self._marker = self.path / f"{LOCK}.held"

    def clear(self, keep: tuple[str, ...] = ()) -> None:
        """Remove earlier results, but for those whose names start with one of `keep`."""

        def remove() -> None:
            with writing(self.path):
                for path in self._contents():
                    if not str(path.relative_to(self.path)).startswith(keep):
                        shutil.rmtree(path) if path.is_dir() else path.unlink()

        on_root(self.comm, remove)

    def release(self) -> None:
        if self._marker is not None:
            self._marker.rmdir()
        if self._lock is not None:
            self._lock.close()
        self._lock = self._marker = None


def _let_go(hold: Path) -> None:
    hold.unlink(missing_ok=True)
    if not any(hold.parent.glob(".held-by-*")):
        shutil.rmtree(hold.parent, ignore_errors=True)
