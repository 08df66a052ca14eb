"""Delivers the warnings of a study, whatever its progress mode."""

import contextlib
import io

from mpi4py import MPI

from fempop.errors import issue_warning


def warn(comm: MPI.Comm, text: str) -> None:
    """Every rank gets the `FempopWarning`, so a filter that raises it leaves none waiting."""
    with contextlib.ExitStack() as stack:
        if comm.rank > 0:
            stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        issue_warning(text)
