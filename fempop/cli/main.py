"""The entry point, which turns every outcome into a message and an exit status on all ranks."""

import contextlib
import ctypes
import io
import os
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from fempop.cli.arguments import build_parser
from fempop.errors import FempopError, FempopWarning

_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_KEPT_BYTES = 32 * 2**20
"""The most that glibc allows for `M_MMAP_THRESHOLD`."""


def main(arguments: Sequence[str] | None = None) -> int:
    # The solvers are sparse, so BLAS threads only get in each other's way.
    if "OMP_NUM_THREADS" not in os.environ:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    _keep_freed_memory()
    world = _world()
    speaks = world is None or world.rank == 0
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # for terminals with no Unicode
    try:
        with contextlib.ExitStack() as stack:
            if not speaks:
                stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
                stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
            options = build_parser().parse_args(arguments)
        from fempop.cli import commands

        with _plain_warnings(speaks):
            text, status = getattr(commands, options.handler)(options)
        if speaks and text:
            print(text, flush=True)
        return status
    except FempopError as error:
        if speaks:
            print(f"fempop: {error}", file=sys.stderr, flush=True)
        return error.exit_status
    except BrokenPipeError:  # as in `fempop models | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        return _abort(world, "fempop: interrupted.", 130)
    except MemoryError:
        return _abort(world, "fempop: out of memory. Use a coarser mesh, or more nodes.", 1)
    except Exception:
        return _abort(world, f"{traceback.format_exc()}fempop: this is a fault in fempop.", 1)


def _keep_freed_memory() -> None:
    """Or glibc hands each large array back to the system, and the next one costs page faults."""
    if sys.platform == "linux" and not any(name.startswith("MALLOC_") for name in os.environ):
        with contextlib.suppress(AttributeError):
            for option in (_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD):
                ctypes.CDLL(None).mallopt(option, _KEPT_BYTES)


@contextlib.contextmanager
def _plain_warnings(speaks: bool) -> Iterator[None]:
    """Print each of fempop's warnings as one line, whatever Python's filters say."""
    with warnings.catch_warnings(action="always", category=FempopWarning):
        usual = warnings.showwarning

        def show(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
            if not issubclass(category, FempopWarning):
                usual(message, category, *place, **more)
            elif speaks:
                print(f"Warning: {message}", file=sys.stderr, flush=True)

        warnings.showwarning = show  # type: ignore[assignment]
        yield


def _world() -> Any:
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if mpi is not None else None


def _abort(world: Any, message: str, status: int) -> int:
    """End the job for a fault that the other ranks may not have met."""
    print(message, file=sys.stderr, flush=True)
    if world is not None and world.size > 1:
        world.Abort(status)
    return status
