"""A Gmsh model of our own, which leaves the process and any open session as they were."""

import contextlib
import ctypes
import locale
import os
import signal
from collections.abc import Iterator
from typing import Any

from fempop.errors import InputError

# Every option that bears on a plane mesh, so that a user's open session cannot change ours.
_OPTIONS = {
    "General.Terminal": 0,
    "General.Verbosity": 1,
    "General.AbortOnError": 2,
    "General.NumThreads": 1,
    "Geometry.Tolerance": 1e-8,
    "Geometry.ToleranceBoolean": 0,
    "Geometry.OCCBooleanPreserveNumbering": 1,
    "Mesh.Algorithm": 6,
    "Mesh.ElementOrder": 1,
    "Mesh.MaxNumThreads1D": 0,
    "Mesh.MaxNumThreads2D": 0,
    "Mesh.MeshOnlyVisible": 0,
    "Mesh.MeshSizeExtendFromBoundary": 1,
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeFromCurvature": 0,
    "Mesh.MeshSizeFromPoints": 1,
    "Mesh.MeshSizeMax": 1e22,
    "Mesh.MeshSizeMin": 0,
    "Mesh.MinimumCircleNodes": 7,
    "Mesh.MinimumLineNodes": 2,
    "Mesh.LcIntegrationPrecision": 1e-9,
    "Mesh.RandomFactor": 1e-9,
    "Mesh.RandomSeed": 1,
    "Mesh.RecombineAll": 0,
    "Mesh.SecondOrderLinear": 0,
    "Mesh.Smoothing": 1,
    "Mesh.SubdivisionAlgorithm": 0,
}


@contextlib.contextmanager
def _handlers_kept() -> Iterator[None]:
    """The PETSc inside Gmsh replaces signal handlers, where Python's `signal` cannot see it."""
    sigaction = ctypes.CDLL(None).sigaction
    saved = {number: ctypes.create_string_buffer(512) for number in range(1, signal.NSIG)}
    saved = {number: old for number, old in saved.items() if sigaction(number, None, old) == 0}
    try:
        yield
    finally:
        for number, old in saved.items():
            sigaction(number, old, None)


@contextlib.contextmanager
def _surroundings_kept() -> Iterator[None]:
    """Gmsh sets the locale, and adds to the paths that child processes inherit."""
    language = locale.setlocale(locale.LC_ALL)
    try:
        yield
    finally:
        locale.setlocale(locale.LC_ALL, language)
        for name in ("PATH", "PYTHONPATH"):
            os.putenv(name, os.environ[name]) if name in os.environ else os.unsetenv(name)


@contextlib.contextmanager
def gmsh_model() -> Iterator[Any]:
    """Yield the `gmsh` module, silent, with an empty model current."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise InputError(
            f"Gmsh cannot be loaded: {error}. It needs the gmsh package and the system libraries "
            "libGLU, libGL, libXft, libXcursor and libXinerama."
        ) from None

    with contextlib.ExitStack() as undo:
        if gmsh.isInitialized():
            for name in _OPTIONS:
                undo.callback(gmsh.option.setNumber, name, gmsh.option.getNumber(name))
            undo.callback(gmsh.model.setCurrent, gmsh.model.getCurrent())
            undo.callback(gmsh.model.remove)
        else:
            undo.enter_context(_surroundings_kept())
            with _handlers_kept():
                gmsh.initialize([], readConfigFiles=False, interruptible=False)
            undo.enter_context(_handlers_kept())
            undo.callback(gmsh.finalize)
        for name, value in _OPTIONS.items():
            gmsh.option.setNumber(name, value)
        gmsh.model.add("fempop")
        yield gmsh
