"""Compiles forms through a cache that survives killed jobs and suits a shared disk."""

import contextlib
import fcntl
import os
import platform
import sysconfig
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from mpi4py import MPI

import dolfinx
import ufl

from fempop.errors import InputError
from fempop.parallel import together

# No -march=native: the node that loads a form may be older than the one that compiled it.
# Arithmetic may be reordered, but not -ffast-math: NaN must still come through.
_FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-fno-signed-zeros"]
_FLAGS += ["-freciprocal-math", "-fassociative-math"]
_FORM_OPTIONS = {"scalar_type": dolfinx.default_scalar_type}
_LONGEST_COMPILE = 600


def cache_folder() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    system = "-".join([sysconfig.get_platform(), *platform.libc_ver()])
    return home / "fempop" / system


def compile_form(form: ufl.Form, comm: MPI.Comm) -> dolfinx.fem.Form:
    options = {"cache_dir": cache_folder(), "cffi_extra_compile_args": _FLAGS, "timeout": 1}
    if comm.size > 1:
        for turn in (comm.rank == 0, comm.rank > 0):  # the others compile only if they must
            with together(comm):
                if turn:
                    _cached(
                        lambda: dolfinx.jit.ffcx_jit(MPI.COMM_SELF, form, _FORM_OPTIONS, options)
                    )
    return _cached(lambda: dolfinx.fem.form(form, jit_options=options, jit_comm=MPI.COMM_SELF))


def _cached[T](build: Callable[[], T]) -> T:
    """Compile under a shared lock. Whoever then gets it alone knows that no compile is alive."""
    folder = cache_folder()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        while True:
            with contextlib.suppress(TimeoutError), _locked(folder, fcntl.LOCK_SH):
                return build()
            with _locked(folder, fcntl.LOCK_EX) as alone:
                for source in folder.glob("*.c"):
                    abandoned = alone or time.time() - source.stat().st_mtime > _LONGEST_COMPILE
                    if abandoned and not source.with_suffix(".c.cached").exists():
                        source.unlink(missing_ok=True)
    except OSError as error:
        cure = "Set XDG_CACHE_HOME to a folder that you can write to."
        raise InputError(f"{folder}: cannot cache compiled forms: {error}. {cure}") from None
    except Exception as error:
        if type(error).__name__ != "VerificationError":  # CFFI's word for a failed C compiler
            raise
        raise InputError(f"a form did not compile: {error}. Run `fempop doctor`.") from None


@contextlib.contextmanager
def _locked(folder: Path, mode: int) -> Iterator[bool]:
    with open(folder / "lock", "a+") as file:
        try:
            fcntl.flock(file, mode)
            held = True
        except OSError:  # some cluster file systems have no locks
            held = False
        yield held
