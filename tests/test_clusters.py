"""Versions, launchers and PETSc options, as clusters have them."""

import subprocess
import sys

import numpy as np
import pytest
from petsc4py import PETSc
from shortcuts import LINE, one

import fempop
from fempop import installation
from fempop.result import release


def test_an_old_petsc_is_refused_with_the_cure(monkeypatch):
    assert installation.unsuitable_versions() is None
    monkeypatch.setattr(installation, "_OLDEST_PETSC", (PETSc.Sys.getVersion()[0] + 1, 0))
    assert "Build DOLFINx on PETSc" in installation.unsuitable_versions()


@pytest.mark.parametrize("terminal", [True, False])
def test_a_serial_command_in_a_slurm_shell(terminal, monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    monkeypatch.setenv("SLURM_PTY_PORT", "1")
    check = f"import runpy; print(runpy.run_path({installation.__file__!r})['foreign_launcher'](1))"
    in_shell = f"import pty, sys; pty.spawn([sys.executable, '-c', {check!r}])"
    done = subprocess.run(
        [sys.executable, "-c", in_shell if terminal else check],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        start_new_session=True,
        timeout=60,
    )
    assert done.stdout.startswith("None" if terminal else "the launcher started 4")


def test_a_child_keeps_the_users_mpi_settings_but_not_the_job(monkeypatch):
    mine = ["OMPI_MCA_btl", "OMPI_ALLOW_RUN_AS_ROOT", "PMIX_MCA_gds", "HYDRA_LAUNCHER"]
    jobs = ["OMPI_COMM_WORLD_SIZE", "PMI_RANK", "PMIX_NAMESPACE", "OMPI_MCA_ess"]
    for name in mine + jobs:
        monkeypatch.setenv(name, "1")
    listed = installation.run_child(["env"]).stdout.split()
    assert [name for name in mine + jobs if f"{name}=1" in listed] == mine


def decay(**petsc):
    return one(LINE, "1 + cos(pi*x)", 5, reaction="-u", diffusion=0.1, solver={"petsc": petsc})


def test_tolerances_and_limits_are_honoured_or_reported():
    tight = fempop.run(decay(ts_rtol=1e-9, snes_rtol=0.1, ts_max_time=1))
    assert tight.summary["species"]["u"]["mean"] == pytest.approx(np.exp(-5), rel=1e-6)
    assert tight.summary["notices"][0].endswith("snes_rtol, ts_max_time.")
    loose, usual = (fempop.run(decay(**keys)).summary["solver"] for keys in ({"ts_atol": 0.1}, {}))
    assert loose["steps"] < usual["steps"]
    with pytest.raises(fempop.SolverError, match="after 3 steps"):
        fempop.run(decay(ts_max_steps=3))


def test_monitors_outlast_changes_of_order(tmp_path, capfd):
    log = tmp_path / "steps.txt"
    result = fempop.run(decay(ts_monitor=f":{log}", ksp_monitor=True).set({"time.end": 40}))
    counts = result.summary["solver"]
    release(result)
    assert len(log.read_text().splitlines()) == counts["steps"]
    assert capfd.readouterr().out.count("  0 KSP") == counts["newton_iterations"]


def test_rows_are_gathered_in_pieces(python):
    script = """
from mpi4py import MPI
import numpy as np
from fempop import parallel
parallel._PIECE, comm = 50, MPI.COMM_WORLD
whole = parallel.gather_rows(comm, np.arange(21.0 * (comm.rank != 1)).reshape(-1, 3) + comm.rank)
assert comm.rank or whole.ravel().tolist() == [*range(21), *range(2, 23)]
"""
    python("-c", script, ranks=3)
