"""What can be known of the installation without loading any of it."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

_LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_LAUNCHER_PREFIXES = ("PMI_", "PMIX_", "OMPI_", "HYDRA_", "SLURM_STEP_")


def install_advice() -> str:
    return (
        "Run fempop in an environment that has DOLFINx 0.11, or install the wheel of it that the "
        "extra fempop[wheels] brings:\n"
        f'    {shlex.quote(sys.executable)} -m pip install "dolfinx-solver-real>=0.11,<0.12"'
    )


def own_launcher() -> str | None:
    beside = Path(sys.executable).with_name("mpirun")
    return str(beside) if beside.exists() else shutil.which("mpirun")


def foreign_launcher(world_size: int) -> str | None:
    """A complaint, if a launcher started several processes and each believes that it is alone."""
    sizes = (os.environ.get(name, "") for name in _LAUNCHER_SIZES)
    started = next((int(size) for size in sizes if size.isdecimal()), 1)
    if world_size > 1 or started <= 1 or os.environ.get("FEMPOP_SEPARATE_JOBS"):
        return None
    return (
        f"the launcher started {started} processes, but belongs to another MPI than fempop's, so "
        "each would run alone and write the same files. Launch with "
        f"{own_launcher() or 'the mpirun of that MPI'}, or "
        "with srun --mpi=pmi2. If separate jobs are meant, set FEMPOP_SEPARATE_JOBS=1."
    )


def run_child(
    command: list[str], timeout: float | None = None, **variables: str
) -> subprocess.CompletedProcess[str]:
    """Run a process that is no part of this MPI job."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_PREFIXES)}
    return subprocess.run(
        command,
        env={**environment, "PYVISTA_OFF_SCREEN": "true", **variables},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
        timeout=timeout,
    )
