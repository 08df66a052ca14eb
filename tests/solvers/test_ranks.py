import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

SCRIPT = """
import json, sys
from mpi4py import MPI
import dolfinx
import fempop
from fempop import Scenario

comm, found = MPI.COMM_WORLD, {}
time = {"end": 0.3, "outputs": 1, "rtol": 1e-6}
noise = {"u1": "abs(normal(0.5, 0.1))", "u2": "uniform(0.4, 0.6)"}
hazard = {"hazard": {"disk": [0.5, 0.2, 0.15]}}
mixed = Scenario(
    model="fitness_dispersal", seed=3, initial=noise, time=time, parameters={"d1": "5*hazard"},
    domain={"shape": "square", "mesh_size": 0.12, "periodic": ["x"], "regions": hazard},
    fields={"phi2": {"average": "E2", "radius": 0.3, "asymmetry": 0.5}},
    boundary={"top": {"u1": {"dirichlet": "0.2 + t"}, "u2": {"robin": 2}}},
    probes={"p": [0.31, 0.77]},
)
# With two cells, the third rank has none.
tiny = Scenario(
    model="fitness_dispersal", domain={"shape": "interval", "mesh_size": 0.5}, initial=noise,
    time=time, boundary={"left": {"u1": {"flux": 1}}}, probes={"p": 0.2},
    fields={"phi2": {"average": "E2", "radius": 0.3}},
)
patches = Scenario(
    model="beddington_deangelis", domain={"shape": "patches", "count": 3}, time=time,
    initial={"u1": [1, 2, 3], "u2": 1}, parameters={"cross": 1},
)
ghosts = dolfinx.mesh.GhostMode.shared_facet
ghosted = dolfinx.mesh.create_unit_square(comm, 5, 5, ghost_mode=ghosts)
own = Scenario(
    model="fitness_dispersal", domain={"mesh": ghosted}, initial=noise, time=time,
    boundary={"all": {"u1": {"robin": 1}}}, solver={"degree": 2},
)
for name, scenario in {"mixed": mixed, "tiny": tiny, "patches": patches, "own": own}.items():
    result = fempop.run(scenario, name + str(comm.size))
    found[name] = [*result.series("u1").ravel(), *result["u2"], result.summary["domain"]["measure"]]
    found[name] += [column[-1] for key, column in result.history["u1"].items() if key != "step"]
found["start"] = list(fempop.load("mixed" + str(comm.size)).values("u1", 0))
lethal = {"all": {"u": {"dirichlet": 0}, "v": {"robin": 1}}}
disk = Scenario(model="switching", domain={"shape": "disk", "mesh_size": 0.15}, boundary=lethal)
found["eigenvalues"] = sum(fempop.stability(disk, at="zero", count=2).summary["eigenvalues"], [])
found["steady"] = list(fempop.steady(tiny.set({"time.rtol": 1e-3}))["u1"])
if comm.rank == 0:
    print(json.dumps(found))
"""


def test_one_two_and_three_ranks_agree(python):
    serial, *parallel = (json.loads(python("-c", SCRIPT, ranks=n).stdout) for n in (1, 2, 3))
    for other in parallel:
        assert other["start"] == pytest.approx(serial["start"], abs=1e-14)
        for name, values in serial.items():
            assert other[name] == pytest.approx(values, abs=2e-5), name


def test_noise_has_the_stated_distribution():
    from shortcuts import one

    import fempop

    def draw(text, seed):
        return fempop.run(one({"shape": "interval", "mesh_size": 5e-5}, text, seed=seed))["u"]

    normal, uniform, other = (
        draw("normal(10, 2)", 1),
        draw("uniform(1, 3)", 1),
        draw("normal(10, 2)", 2),
    )
    assert [normal.mean(), normal.std(), uniform.mean(), uniform.std()] == pytest.approx(
        [10, 2, 2, 3**-0.5], abs=0.05
    )
    assert abs(np.corrcoef(normal, other)[0, 1]) < 0.03
    assert abs(np.corrcoef(normal[1:], normal[:-1])[0, 1]) < 0.03


@pytest.mark.parametrize(
    ("setting", "status", "message"),
    [
        ("initial.u=log(x - 0.01) + 9", 2, "initial.u: is nan"),  # on one rank only
        ("species.u.reaction=u^2*(x > 0.9)", 1, "blows up"),
        ("domain.shape=dumbell", 2, "Did you mean 'dumbbell'"),
    ],
)
def test_a_failure_on_one_rank_ends_all_with_one_message(cli, tmp_path, setting, status, message):
    (tmp_path / "s.toml").write_text(
        'domain.shape = "interval"\nspecies.u = {}\ninitial.u = 1\ntime.end = 2'
    )
    done = cli("run", "s.toml", "--set", setting, "--no-plots", ranks=2, status=status, timeout=120)
    assert done.stderr.count(message) == 1


def test_any_communicator_serves(python):
    script = """
from mpi4py import MPI
import fempop
rate = 1 + MPI.COMM_WORLD.rank
scenario = fempop.Scenario(domain={"shape": "interval"}, species={"u": {"reaction": rate}},
    initial={"u": 0}, time={"end": 1, "outputs": 1})
means = MPI.COMM_WORLD.gather(fempop.run(scenario, comm=MPI.COMM_SELF)["u"].mean())
if means:
    print(*means)
"""
    assert list(map(float, python("-c", script, ranks=2).stdout.split())) == pytest.approx([1, 2])


def test_a_script_may_use_a_result_or_die_on_one_rank_alone(tmp_path):
    script = """
from mpi4py import MPI
import fempop
tables = {"domain": {"shape": "interval"}, "initial": {"u": 1}, "time": {"end": 1, "outputs": 1}}
result = fempop.run(fempop.Scenario(model="fisher_kpp", **tables))
if MPI.COMM_WORLD.rank == 0:
    result.plot("alone.png")
    raise KeyError(result.functions["u"].name)
MPI.COMM_WORLD.Barrier()
"""
    command = [Path(sys.executable).with_name("mpirun"), "-n", "2", sys.executable, "-c", script]
    done = subprocess.run(
        command, cwd=tmp_path, stdin=subprocess.DEVNULL, capture_output=True, timeout=120
    )
    assert done.returncode != 0 and (tmp_path / "alone.png").exists()


def test_results_that_are_dropped_give_back_their_communicators(python):
    script = """
import gc, fempop
from mpi4py import MPI
def count_free():
    gc.collect()
    fempop.stability(scenario, at="zero", count=1)  # each study first tidies up after the others
    gc.collect()
    held = []
    try:
        while True:
            held.append(MPI.COMM_WORLD.Dup())
    except MPI.Exception:
        return len([comm.Free() for comm in held])
tables = {"domain": {"shape": "interval"}, "initial": {"u": 1}, "time": {"end": 1, "outputs": 1}}
scenario = fempop.Scenario(model="fisher_kpp", **tables)
counts = []
for _ in range(3):
    fempop.run(scenario), fempop.steady(scenario)
    counts.append(count_free())
if MPI.COMM_WORLD.rank == 0:
    print(counts[1] - counts[2])
"""
    assert int(python("-c", script, timeout=200).stdout) == 0


LINE = """
import json
from mpi4py import MPI
import dolfinx, fempop, ufl

def rate(domain, terms=None, **boundary):
    scenario = fempop.Scenario(domain=domain, species={"u": {"diffusion": 1}}, boundary=boundary)
    problem = fempop.Problem(scenario, terms=terms)
    return fempop.stability(problem, at="zero", count=1).summary["eigenvalues"][0][0]

line, lethal = {"shape": "interval"}, {"u": {"dirichlet": 0}}
own = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 200, ghost_mode=dolfinx.mesh.GhostMode.none)
found = [
    rate(line, all=lethal),
    rate({"mesh": own}, all=lethal),
    rate({**line, "boundaries": {"ends": "x > -1"}}, ends=lethal),
    rate(line, all={"u": {"robin": 1}}),
    rate(line, {"u": lambda u, v: -u["u"] * v * ufl.ds}),
]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
"""


def test_a_line_has_no_boundary_where_two_ranks_meet(python):
    robin = -(1.306542**2)  # k tan(k/2) = 1
    found = json.loads(python("-c", LINE, ranks=2).stdout)
    assert found == pytest.approx([-(np.pi**2)] * 3 + [robin] * 2, abs=1e-3)
