import json
import os
import sys
from pathlib import Path

import pytest

import fempop
from fempop.cli.main import main

SCENARIO = """
model = "lotka_volterra"
domain = { shape = "interval", mesh_size = 0.05 }
initial = { u = "x", v = 0.5 }
time.end = 1
"""


@pytest.mark.parametrize(
    ("command", "key", "words", "pictures"),
    [
        ("run --check-convergence", "time", "error", "final spacetime totals"),
        ("steady", "residual", "0.666667", "final totals"),
        ("stability --at zero --count 2", "eigenvalues", "u can invade", "final modes spectrum"),
        (
            "threshold --parameter r1 --between -1e0 2 --at zero --invader u",
            "threshold",
            "Above it: u can invade",
            "threshold",
        ),
        ("continue --parameter a12 --to 1.5 --fold r1 0.5 2", "events", "branch", "bifurcation"),
        ("dispersion", "equilibria", "stable node", "dispersion phase_plane"),
        ("sweep --vary parameters.r1=1,2", "cases", "2 of 2 cases done", "sweep"),
    ],
)
def test_each_study(tmp_path, capsys, command, key, words, pictures):
    (tmp_path / "s.toml").write_text(SCENARIO)
    name, *flags = command.split()
    assert main([name, str(tmp_path / "s.toml"), "-o", str(tmp_path / "out"), *flags]) == 0
    assert words in capsys.readouterr().out
    assert key in json.loads((tmp_path / "out/summary.json").read_text())
    assert sorted(path.stem for path in (tmp_path / "out").glob("*.png")) == pictures.split()


def test_the_analyses_on_two_ranks(cli, tmp_path):
    (tmp_path / "s.toml").write_text(SCENARIO)
    flags = ["s.toml", "--no-plots", "--overwrite", "-o", "out", "--parameter", "a12"]
    cli("continue", *flags, "--to", 1.5, ranks=2)
    assert [
        event["value"] for event in fempop.load(tmp_path / "out").summary["events"]
    ] == pytest.approx([1])
    for command, key in (("threshold", "threshold"), ("dispersion", "onset")):
        assert "a12 = " in cli(command, *flags, "--between", 0.5, 1.6, ranks=2).stdout
        found = fempop.load(tmp_path / "out").summary[key]
        assert (found["value"] if key == "onset" else found) == pytest.approx(1, rel=1e-5)


def test_models_are_listed_and_printed(capsys):
    assert main(["models"]) == 0
    assert "fitness_dispersal " in capsys.readouterr().out
    assert main(["models", "switching"]) == 0
    assert "[species.v]" in capsys.readouterr().out
    assert main(["models", "swiching"]) == 2
    assert "Did you mean 'switching'" in capsys.readouterr().err


def test_a_starter_never_replaces_a_file(tmp_path):
    assert [main(["new", str(tmp_path / "s.toml")]) for _ in range(2)] == [0, 2]


def test_help_loads_no_solver(python):
    script = (
        "import sys, fempop.cli.main as m; m.build_parser(); print({'numpy', 'dolfinx'} "
        "& set(sys.modules))"
    )
    assert python("-c", script).stdout.strip() == "set()"


def test_h5py_and_dolfinx_can_be_imported_afterwards(python):
    python(
        "-c",
        "import fempop, dolfinx; fempop.run; import dolfinx.fem.petsc, h5py; "
        "h5py.File('a.h5', 'w')",
    )


def test_a_launcher_from_another_mpi_is_caught_before_anything_is_written(cli, tmp_path):
    (tmp_path / "s.toml").write_text(SCENARIO)
    assert "another MPI" in cli("run", "s.toml", env={"OMPI_COMM_WORLD_SIZE": "4"}, status=2).stderr
    assert os.listdir(tmp_path) == ["s.toml"]


def test_without_dolfinx_the_error_gives_the_install_line(cli, tmp_path):
    (tmp_path / "dolfinx.py").write_text("raise ModuleNotFoundError('No module named dolfinx')")
    assert '-m pip install "dolfinx-solver-real' in cli("run", "s.toml", status=2).stderr


def test_the_doctor_finds_a_missing_compiler(cli):
    lines = cli("doctor", env={"CC": "/nowhere/cc"}, status=1).stdout.splitlines()
    assert [line.split()[1] for line in lines if line.startswith("FAIL")] == ["compiler"]
    assert any("apt install gcc" in line for line in lines)


def test_a_log_gets_plain_lines_and_a_bar_is_there_if_asked(cli, tmp_path):
    (tmp_path / "s.toml").write_text(SCENARIO)
    assert "%|" not in cli("run", "s.toml", "--no-plots").stderr
    assert "100%|" in cli("run", "s.toml", "--no-plots", "--overwrite", "--progress", "bar").stderr


def test_the_slurm_script_requeues_and_then_finishes(tmp_path):
    import subprocess

    (tmp_path / "s.toml").write_text(SCENARIO)
    (tmp_path / "scontrol").write_text('#!/bin/sh\necho "$@" > requeued\n')
    (tmp_path / "scontrol").chmod(0o755)
    path = os.pathsep.join([str(tmp_path), str(Path(sys.executable).parent), os.environ["PATH"]])
    command = ["bash", Path(__file__).parents[1] / "docker/job.slurm", "s.toml", "out"]
    for limit, status in (("0.001", 3), ("1h", 0)):
        variables = {
            **os.environ,
            "PATH": path,
            "SLURM_NTASKS": "1",
            "SLURM_JOB_ID": "7",
            "WALL_TIME": limit,
        }
        assert (
            subprocess.run(
                command, cwd=tmp_path, env=variables, stdin=subprocess.DEVNULL
            ).returncode
            == status
        )
    assert (tmp_path / "requeued").read_text() == "requeue 7\n"
    # A job that is stopped with nothing new saved, as on a full disk, must not come round again.
    (tmp_path / "requeued").unlink()
    (tmp_path / "mpirun").write_text("#!/bin/sh\nexit 3\n")
    (tmp_path / "mpirun").chmod(0o755)
    assert subprocess.run(command, cwd=tmp_path, env=variables).returncode == 3
    assert not (tmp_path / "requeued").exists()
    assert (tmp_path / "out/final.png").exists()
