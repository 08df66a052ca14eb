"""Keeps ranks in step: whatever fails on one rank is raised on all."""

import contextlib
import pickle
from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray


@contextlib.contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raises on any. The block must not communicate."""
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    shared = comm.allgather(_portable(failure)) if comm.size > 1 else [failure]
    for rank, other in enumerate(shared):
        if other is not None:
            raise failure if rank == comm.rank and failure is not None else other


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Do `work` on rank 0 alone, and give every rank its result or its error."""
    with together(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result) if comm.size > 1 else result  # type: ignore[return-value]


def reduce(comm: MPI.Comm, values: ArrayLike, operation: MPI.Op = MPI.SUM) -> NDArray[np.float64]:
    """Combine an array of numbers over all ranks."""
    result = np.array(values, dtype=np.float64)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, operation)
    return result


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Whether `condition` holds on any rank."""
    return bool(comm.allreduce(bool(condition), MPI.LOR)) if comm.size > 1 else bool(condition)


def _portable(error: Exception | None) -> Exception | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
