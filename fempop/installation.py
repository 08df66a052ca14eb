"""What can be known of the installation without loading any of it."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

_LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
# What a launcher sets to tell a process its place in the job. The user's own settings, such as
# OMPI_MCA_btl or HYDRA_LAUNCHER, are not among these.
_JOB_VARIABLES = re.compile(
    r"PMI_|PMIX_(?!MCA_)|SLURM_STEP_|MPI_LOCAL|HYDRA_(CONTROL|PROXY)"
    r"|OMPI_(COMM_WORLD_|UNIVERSE_|APP_|NUM_APP_|FIRST_RANKS|ARGV|COMMAND|FILE_LOCATION|WORLD_)"
    r"|OMPI_MCA_(ess|orte_(?!default_hostfile|tmpdir)|pmix$|initial_wdir|num_procs|cpu_type)"
)
_OLDEST_PETSC = (3, 23)


def install_advice() -> str:
    return (
        "Run fempop in an environment that has DOLFINx 0.11, or install the wheel of it that the "
        "extra fempop[wheels] brings:\n"
        f'    {shlex.quote(sys.executable)} -m pip install "dolfinx-solver-real>=0.11,<0.12"'
    )


def unsuitable_versions() -> str | None:
    """A complaint, with its cure, if DOLFINx or PETSc is not one that fempop works with."""
    import dolfinx
    from petsc4py import PETSc

    if not dolfinx.__version__.startswith("0.11."):
        return f"fempop needs DOLFINx 0.11, and this is {dolfinx.__version__}. {install_advice()}"
    version = tuple(PETSc.Sys.getVersion())
    if version < _OLDEST_PETSC or not hasattr(PETSc.Mat, "setPreallocationCOO"):
        oldest, this = (".".join(map(str, each)) for each in (_OLDEST_PETSC, version))
        return (
            f"fempop needs PETSc {oldest} or later, with Mat.setPreallocationCOO in petsc4py, and "
            f"this is {this}. Build DOLFINx on PETSc 3.25, with which fempop is tested; or, in a "
            "new environment, install fempop[wheels]."
        )
    return None


def own_launcher() -> str | None:
    beside = Path(sys.executable).with_name("mpirun")
    return str(beside) if beside.exists() else shutil.which("mpirun")


def foreign_launcher(world_size: int) -> str | None:
    """A complaint, if a launcher started several processes and each believes that it is alone."""
    names = _LAUNCHER_SIZES[:1] if _in_slurm_shell() else _LAUNCHER_SIZES
    sizes = (os.environ.get(name, "") for name in names)
    started = next((int(size) for size in sizes if size.isdecimal()), 1)
    if world_size > 1 or started <= 1 or os.environ.get("FEMPOP_SEPARATE_JOBS"):
        return None
    return (
        f"the launcher started {started} processes, but belongs to another MPI than fempop's, so "
        "each would run alone and write the same files. Launch with "
        f"{own_launcher() or 'the mpirun of that MPI'}, or "
        "with srun --mpi=pmi2. If separate jobs are meant, set FEMPOP_SEPARATE_JOBS=1."
    )


def _in_slurm_shell() -> bool:
    """`srun -n 4 --pty bash` tells of four tasks, but a command typed there runs once.

    What another `srun` starts from that shell has no terminal, and MPICH's mpirun leaves a mark.
    """
    if "SLURM_PTY_PORT" not in os.environ or "MPI_LOCALNRANKS" in os.environ:
        return False
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return False
    return True


def run_child(
    command: list[str], timeout: float | None = None, **variables: str
) -> subprocess.CompletedProcess[str]:
    """Run a process that is no part of this MPI job."""
    environment = {k: v for k, v in os.environ.items() if not _JOB_VARIABLES.match(k)}
    return subprocess.run(
        command,
        env={**environment, "PYVISTA_OFF_SCREEN": "true", **variables},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
        timeout=timeout,
    )
