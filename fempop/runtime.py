"""Loads the compiled stack in the one order that works.

Importing this module is all there is to do. Each package that uses DOLFINx or PETSc does so in its
`__init__`.
"""

import contextlib
import os
import sys
from typing import Any

from fempop.errors import InputError
from fempop.installation import foreign_launcher, install_advice, unsuitable_versions

try:
    from mpi4py import MPI

    # Once PETSc's HDF5 is loaded, h5py binds to it and cannot start.
    with contextlib.suppress(ImportError, ValueError, RuntimeError):
        import h5py  # noqa: F401

    import petsc4py

    petsc4py.init(["fempop", "-no_signal_handler"])  # or PETSc takes SIGTERM for a crash

    import dolfinx
    import numpy as np
except (ImportError, RuntimeError) as error:
    raise InputError(f"DOLFINx cannot be loaded: {error}.\n{install_advice()}") from None

if (
    np.issubdtype(dolfinx.default_scalar_type, np.complexfloating)
    or dolfinx.default_real_type != np.float64
):
    raise InputError(
        "fempop needs a DOLFINx built for real, double-precision numbers. Use that build."
    )

if complaint := unsuitable_versions() or foreign_launcher(MPI.COMM_WORLD.size):
    raise InputError(complaint)

if MPI.COMM_WORLD.size > 1 and not {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"} & set(os.environ):
    import threadpoolctl

    threadpoolctl.threadpool_limits(1)  # the ranks already fill the cores


def _end_the_job(
    kind: type[BaseException], error: BaseException, trace: Any, report: Any = sys.excepthook
) -> None:
    """A script that dies on one rank would otherwise leave the others waiting for ever."""
    report(kind, error, trace)
    sys.stdout.flush()
    sys.stderr.flush()
    MPI.COMM_WORLD.Abort(getattr(error, "exit_status", 1))


if MPI.COMM_WORLD.size > 1:
    sys.excepthook = _end_the_job
