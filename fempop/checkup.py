"""Checks each part of the installation, in a process of its own, since a broken part can crash."""

import os
import shutil
import subprocess
import sys
import tempfile
from typing import NamedTuple

from fempop.installation import foreign_launcher, install_advice, own_launcher, run_child

_MPI = "from mpi4py import MPI; "
_COMPILE = """
import fempop
problem = fempop.Problem(fempop.Scenario(domain={"shape": "interval"}, species={"u": {}}))
print("compiles and loads a form")
"""
_GMSH = """
import gmsh
gmsh.initialize(readConfigFiles=False)
print(gmsh.__version__)
"""
_RENDER = """
import pyvista
plotter = pyvista.Plotter(off_screen=True, window_size=[40, 40])
plotter.add_mesh(pyvista.Sphere(), color="red")
image = plotter.screenshot(return_img=True)
assert image.min() < image.max(), "the picture is blank"
print("PyVista", pyvista.__version__, "draws with no display")
"""
_SCALARS = """
from petsc4py import PETSc
import numpy, slepc4py.SLEPc
kind = numpy.dtype(PETSc.ScalarType).name
assert kind == "float64", f"its scalars are {kind}"
from fempop.installation import unsuitable_versions
complaint = unsuitable_versions() or ""
assert "PETSc" not in complaint.partition(",")[0], complaint.partition(". Build")[0]
print(".".join(map(str, PETSc.Sys.getVersion())), "with SLEPc, in", kind)
"""
_DOLFINX = """
import dolfinx
assert dolfinx.__version__.startswith("0.11."), f"it is version {dolfinx.__version__}"
print(dolfinx.__version__)
"""


class Finding(NamedTuple):
    part: str
    verdict: str
    """One of "ok", "note" and "FAIL". After a note, fempop still runs."""
    detail: str
    cure: str = ""

    def __str__(self) -> str:
        cure = "".join(f"\n{'':16}{line}" for line in self.cure.splitlines())
        return f"{self.verdict:<5}{self.part:<11}{self.detail}{cure}"


def doctor() -> list[Finding]:
    """Check MPI, DOLFINx, PETSc, the compiler, Gmsh, rendering and the GIS libraries.

    Returns
    -------
    list of Finding
        Each has a `part`, a `verdict` ("ok", "note" or "FAIL"), a `detail` and a `cure`.

    Examples
    --------
    >>> import fempop
    >>> [finding.part for finding in fempop.doctor() if finding.verdict == "FAIL"]
    []
    """
    world = getattr(sys.modules.get("mpi4py.MPI"), "COMM_WORLD", None)
    if world is None or world.size == 1:
        return _examine(foreign_launcher(1))
    return world.bcast(_examine(None) if world.rank == 0 else None)


def _examine(complaint: str | None) -> list[Finding]:
    library = "print(' '.join(MPI.Get_library_version().splitlines()[0].split()))"
    findings = [
        _try("MPI", _MPI + library, install_advice()),
        _try("DOLFINx", _MPI + _DOLFINX, install_advice()),
        _try(
            "PETSc",
            _MPI + _SCALARS,
            "Use a real, double-precision PETSc 3.25, with slepc4py beside it.",
        ),
    ]
    if complaint:
        findings.append(Finding("launcher", "FAIL", "does not match", complaint))
    elif findings[0].verdict == "ok":
        findings += _launchers()
    if findings[1].verdict == "ok":
        with tempfile.TemporaryDirectory() as cache:  # an empty cache, so that it really compiles
            cure = (
                "Install a C compiler and Python's headers (Debian: apt install gcc "
                "python3-dev), or set CC."
            )
            findings.append(_try("compiler", _COMPILE, cure, XDG_CACHE_HOME=cache))
    libraries = "libglu1-mesa libgl1 libxft2 libxcursor1 libxinerama1 libgomp1"
    return [
        *findings,
        _try(
            "Gmsh",
            _GMSH,
            f"Install gmsh with pip, and its libraries (Debian: apt install {libraries}).",
        ),
        _try(
            "rendering",
            _RENDER,
            "Matplotlib will draw instead. For PyVista, install EGL (Debian: apt "
            "install libegl1 libgl1-mesa-dri).",
            "note",
        ),
        _try(
            "GIS",
            "import pyogrio, pyproj, rasterio; print('outlines and rasters can be read')",
            "For outlines and rasters: pip install pyogrio pyproj rasterio",
            "note",
        ),
    ]


def _launchers() -> list[Finding]:
    code = (
        _MPI + "assert MPI.COMM_WORLD.size == 2, 'it starts separate jobs'; print('starts 2 ranks')"
    )
    own, on_path = own_launcher(), shutil.which("mpirun")
    if own is None:
        return [
            Finding(
                "launcher",
                "note",
                "no mpirun was found",
                "Use srun, or put your MPI's mpirun on PATH.",
            )
        ]
    cure = "Use the mpirun of the MPI that mpi4py was built with."
    findings = [_try("launcher", code, cure, launcher=own)]
    if on_path is not None and not os.path.samefile(own, on_path):
        findings.append(
            _try("launcher", code, f"This one is first on PATH. Use {own}.", "note", on_path)
        )
    return findings


def _try(
    part: str,
    code: str,
    cure: str,
    failure: str = "FAIL",
    launcher: str | None = None,
    **variables: str,
) -> Finding:
    command = [*([launcher, "-n", "2"] if launcher else []), sys.executable, "-c", code]
    subject = f"{launcher}: " if launcher else ""
    try:
        done = run_child(command, 180, FEMPOP_SEPARATE_JOBS="1", **variables)
    except (OSError, subprocess.TimeoutExpired) as error:
        return Finding(part, failure, f"{subject}{type(error).__name__}", cure)
    if done.returncode == 0:
        return Finding(
            part,
            "ok",
            subject + ("starts 2 ranks" if launcher else done.stdout.strip().split("\n")[-1]),
        )
    reason = (done.stderr.strip().splitlines() or [f"it crashed with status {done.returncode}"])[-1]
    return Finding(part, failure, subject + reason[:200], cure)
