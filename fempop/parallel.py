"""Keeps ranks in step: whatever fails on one rank is raised on all."""

import contextlib
import math
import pickle
from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray

_PIECE = 2**26
"""The most bytes in one message."""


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


def reduce(comm: MPI.Comm, values: ArrayLike, operation: MPI.Op = MPI.SUM) -> NDArray:
    """Combine an array of numbers over all ranks. It is complex on all of them, or on none."""
    result = np.array(values, dtype=complex if np.iscomplexobj(values) else float, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, operation)
    return result


def gather_rows(comm: MPI.Comm, rows: NDArray) -> NDArray | None:
    """Every rank's rows, in order, on rank 0. They go in pieces, since MPI-3 counts to 2³¹."""
    counts, rows = comm.gather(len(rows)), np.ascontiguousarray(rows)
    step = max(1, _PIECE // (rows.itemsize * math.prod(rows.shape[1:])))
    if counts is None:
        for start in range(0, len(rows), step):
            comm.Ssend(rows[start : start + step], dest=0)
        return None
    whole = np.empty((sum(counts), *rows.shape[1:]), dtype=rows.dtype)
    for rank, part in enumerate(np.split(whole, np.cumsum(counts)[:-1])):
        if rank == 0:
            part[:] = rows
        for start in range(0, len(part) if rank else 0, step):
            comm.Recv(part[start : start + step], source=rank)
    return whole


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Whether `condition` holds on any rank."""
    return bool(comm.allreduce(bool(condition), MPI.LOR)) if comm.size > 1 else bool(condition)


def _portable(error: Exception | None) -> Exception | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
