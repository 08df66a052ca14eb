import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from shortcuts import SQUARE, mean, one

import fempop
from fempop import InputError, Interrupted, Scenario

LONG = """
model = "fitness_dispersal"
domain = { shape = "holed_square", mesh_size = 0.08 }
initial = { u1 = "x", u2 = "y" }
parameters = { A1 = "1.6 + 0.5*sin(3*t)", A2 = "1.5*x", a2 = 0.1, b1 = 0.2 }
time = { end = 20, every = 0.1, checkpoint = 0.05, rtol = 1e-6 }
"""


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    path = tmp_path_factory.mktemp("whole") / "s.toml"
    path.write_text(LONG)
    return fempop.run(path)


def start(tmp_path, *flags, ranks=1):
    (tmp_path / "s.toml").write_text(LONG)
    launcher = [Path(sys.executable).with_name("mpirun"), "-n", str(ranks)] if ranks > 1 else []
    command = [
        *launcher,
        sys.executable,
        "-m",
        "fempop",
        "run",
        "s.toml",
        "-o",
        "out",
        "--no-plots",
        *flags,
    ]
    return subprocess.Popen(
        command,
        cwd=tmp_path,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def wait_for_frame(job, tmp_path, number):
    deadline = time.monotonic() + 120
    while not (tmp_path / f"out/fields/{number:06d}.vtu").exists():
        assert job.poll() is None and time.monotonic() < deadline
        time.sleep(0.002)


def assert_whole(folder, reference):
    result = fempop.load(folder)
    assert result.summary["status"] == "ok"
    assert list(result.times) == pytest.approx(reference.times)
    assert result.series("u1") == pytest.approx(reference.series("u1"), abs=1e-4)
    history = result.history["u1"]
    assert np.all(np.diff(history["time"]) > 0) and np.all(np.diff(history["step"]) == 1)


def test_killed_at_any_moment(tmp_path, uninterrupted):
    for attempt, (frame, delay) in enumerate(
        [(1, 0), (20, 0.003), (50, 0.011), (90, 0.001), (130, 0.02)]
    ):
        job = start(tmp_path, *["--resume"] * (attempt > 0))
        wait_for_frame(job, tmp_path, frame)
        time.sleep(delay)
        job.kill()
        job.communicate()
        partial = fempop.load(tmp_path / "out")
        assert partial.summary["status"] == "interrupted"
        assert np.isfinite(partial.series("u2")).all() and len(partial.history["u1"]["time"])
    fempop.run(tmp_path / "s.toml", tmp_path / "out", resume=True)
    assert_whole(tmp_path / "out", uninterrupted)


@pytest.mark.parametrize(
    ("number", "ranks", "later"), [(signal.SIGTERM, 2, 1), (signal.SIGINT, 1, 2)]
)
def test_a_signal_saves_and_another_rank_count_resumes(
    tmp_path, cli, uninterrupted, number, ranks, later
):
    job = start(tmp_path, "--set", "time.checkpoint=1e9", ranks=ranks)
    wait_for_frame(job, tmp_path, 60)
    with pytest.raises(InputError, match="another job is writing here"):
        fempop.run(one(), tmp_path / "out", overwrite=True)
    job.send_signal(number)
    _, errors = job.communicate(timeout=60)
    assert job.returncode == 3 and errors.count("--resume") == 1
    assert fempop.load(tmp_path / "out").summary["time"] >= 6
    cli("run", "s.toml", "-o", "out", "--resume", "--no-plots", ranks=later)
    assert_whole(tmp_path / "out", uninterrupted)


def test_a_full_disk(tmp_path, monkeypatch, uninterrupted):
    (tmp_path / "s.toml").write_text(LONG)
    replace, calls = Path.replace, iter(range(150))

    def fill_up(self, target):
        if next(calls, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return replace(self, target)

    with (
        monkeypatch.context() as patch,
        pytest.raises(Interrupted, match="No space left.*--resume"),
    ):
        patch.setattr(Path, "replace", fill_up)
        fempop.run(tmp_path / "s.toml", tmp_path / "out")
    assert len(fempop.load(tmp_path / "out").series("u1")) > 10
    fempop.run(tmp_path / "s.toml", tmp_path / "out", resume=True)
    assert_whole(tmp_path / "out", uninterrupted)


def test_the_wall_time_and_a_later_end(tmp_path):
    scenario = one(SQUARE, reaction="-u", time={"outputs": [0.5]})
    with pytest.raises(Interrupted, match="wall-time"):
        fempop.run(scenario, tmp_path, wall_time=1e-3)
    assert list(fempop.run(scenario, tmp_path, resume=True).times) == [0, 0.5, 1]
    assert list(fempop.run(scenario, tmp_path, resume=True).times) == [0, 0.5, 1]
    longer = fempop.run(scenario.set({"time.end": 2}), tmp_path, resume=True)
    assert list(longer.times) == [0, 0.5, 1, 2]
    assert mean(longer) == pytest.approx(np.exp(-2), rel=2e-3)


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({"parameters.r": 2}, "parameters.r"),
        ({"species.u.reaction": "r*u*(2 - u/K)"}, "species.u.reaction"),
        ({"domain.mesh_size": 0.07}, r"domain \(its mesh\)"),
        ({"domain.side": 2, "domain.mesh_size": 0.16}, r"domain \(its mesh\)"),
        ({"parameters.K": lambda x: 2 + x[1]}, r"parameters.K \(its data\)"),
    ],
)
def test_a_changed_problem_is_refused_by_name(tmp_path, changes, name):
    scenario = one(SQUARE, reaction="r*u*(1 - u/K)", parameters={"r": 1, "K": lambda x: 2 + x[0]})
    fempop.run(scenario, tmp_path)
    with pytest.raises(InputError, match=f"this has changed: {name}\\."):
        fempop.run(scenario.set({"time.end": 2, **changes}), tmp_path, resume=True)
    assert fempop.load(tmp_path).summary["status"] == "ok"


def test_format_1_still_opens_and_resumes(tmp_path):
    """This folder was written by the first release, and must never be written again."""
    folder = shutil.copytree(Path(__file__).parent / "format_1", tmp_path / "old")
    old = fempop.load(folder)
    assert old.series("u") == pytest.approx(
        np.outer(np.exp(-old.times), 1 + old.points[:, 0]), rel=1e-4
    )
    resumed = fempop.run(
        Scenario.load(folder / "resolved.toml").set({"time.end": 2}), folder, resume=True
    )
    assert list(resumed.times) == [0, 0.5, 1, 1.5, 2]
    assert mean(resumed) == pytest.approx(1.5 * np.exp(-2), rel=1e-4)
