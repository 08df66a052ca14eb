import subprocess
import sys
import tomllib

import pytest
from shortcuts import LINE, one

import fempop
from fempop import InputError, Scenario


def test_a_file_extends_another_and_paths_start_from_each(tmp_path):
    (tmp_path / "models").mkdir()
    (tmp_path / "models/base.toml").write_text(
        'model = "switching"\nparameters.a = 7\ndomain.file = "lake.msh"\n'
    )
    (tmp_path / "case.toml").write_text('model = "models/base.toml"\nparameters.b = "2*a"\n')
    scenario = Scenario.load(tmp_path / "case.toml")
    assert scenario.get("domain.file") == str(tmp_path / "models/lake.msh")
    assert [scenario.get(f"parameters.{name}") for name in "abc"] == [7, "2*a", 0.5]


def test_set_gives_a_new_scenario():
    old = one(
        boundary={"left": {"u": {"robin": 1}}}, domain={**LINE, "length": 2}, time={"outputs": 4}
    )
    new = old.set({"boundary.left.u.dirichlet": 0, "domain.shape": "disk", "time.every": 0.1})
    assert new.get("boundary.left.u") == {"dirichlet": 0}
    assert new.get("domain") == {"shape": "disk", "mesh_size": 0.02}
    assert new.get("time.outputs") is None
    assert old.get("boundary.left.u") == {"robin": 1}


def test_the_resolved_scenario_stands_alone():
    scenario = Scenario(model="fitness_dispersal", parameters={"A2": 2})
    data = tomllib.loads(scenario.to_toml())
    assert "model" not in data
    assert Scenario(**data).to_toml() == scenario.to_toml()


BAD = [
    ({"tim.end": 1}, "tim: unknown key 'tim'. Did you mean 'time'"),
    ({"time.ned": 1}, "time.ned: unknown key 'ned'. Did you mean 'end'"),
    ({"parameters.alpah": 1}, "parameters.alpah: unknown parameter 'alpah'.*Did you mean 'alpha'"),
    ({"species.u.difusion": 1}, "Did you mean 'diffusion'"),
    ({"species.u.reaction": "u*(1 - w)"}, "species.u.reaction: unknown name 'w'"),
    ({"terms": {"p": "q", "q": "u*p"}}, "circular definition: . → . → ."),
    ({"parameters.a": "b", "parameters.b": "a"}, "circular definition"),
    ({"fields.p": {"smooth": "p", "epsilon": 1}}, "circular definition"),
    ({"parameters.a": "u"}, r"parameters.a: cannot depend on 'u'. Move it to \[terms\]"),
    ({"parameters.a": "1/0"}, "parameters.a: comes to inf"),
    ({"parameters.a": "log(x - 0.5)"}, "reaction: is (nan|-inf) at x = .*Look at .*parameters.a"),
    ({"parameters.a": True}, "expected a number or an expression, found true"),
    ({"parameters.a": [1, 2]}, "one value per patch"),
    ({"parameters.d1": "x - 0.5"}, "diffusion: is -0.5 at x = 0. It must not be negative"),
    ({"initial.u": "tanh(100*(x - 0.5))"}, r"initial.u: is -1 at x = .*max\(…, 0\)"),
    ({"initial.u": "sqrt(x - 1)"}, "initial.u: is nan"),
    ({"initial.u": "v"}, "initial.u: cannot depend on 'v'"),
    ({"initial.w": 1}, "unknown species 'w'"),
    ({"boundary.lefft.u.dirichlet": 0}, "no boundary 'lefft'. Did you mean 'left'"),
    ({"boundary.left.u.dirichlet": -1}, "boundary.left.u.dirichlet: is -1"),
    ({"boundary.left.u": {"robin": 1, "flux": 2}}, "exactly one of"),
    ({"boundary.all.u.flux": 1, "domain.periodic": True}, "no such boundary"),
    ({"species.u.velocity": ["1", "2"]}, "one component for each axis"),
    ({"fields.p": {"smooth": "u", "epsilon": -1}}, "fields.p.epsilon: must be at least 0"),
    ({"fields.p": {"average": "u", "kernel": "gausian", "radius": 1}}, "Did you mean 'gaussian'"),
    ({"fields.p": {"average": "u", "kernel": "x", "radius": 1}}, "not negative"),
    ({"fields.p": {"average": "u", "radius": 1, "asymmetry": 2}}, "between −1 and 1"),
    ({"terms.u": "1"}, "already in .species."),
    ({"terms.t": "1"}, "reserved"),
    (
        {"terms": {"p0": "u"} | {f"p{n + 1}": f"p{n}*p{n}" for n in range(60)}},
        "limits.expression_size",
    ),
    ({"time.every": 1e-7}, "1e.07 output times.*limits.outputs"),
    ({"time.end": -1}, "time.end: must be greater than 0"),
    ({"time.outputs": [2]}, "between 0 and the end"),
    ({"probes.far": [3]}, "probes.far: this point is outside"),
    ({"solver.degree": 4}, "1, 2 or 3"),
    ({"solver.petsc.ksp_type": "nonsense"}, "PETSc refused"),
    ({"solver.petsc.pc_type": "nonsense"}, "PETSc refused"),
    ({"format": 2}, "format: cannot be changed"),
]


@pytest.mark.parametrize(("changes", "message"), BAD)
def test_bad_input_names_the_file_and_loses_nothing(tmp_path, changes, message):
    path = tmp_path / "case.toml"
    path.write_text(
        'model = "switching"\ndomain.shape = "interval"\ninitial = { u = 1, v = 1 }\ntime.end = 1\n'
    )
    (tmp_path / "out").mkdir()
    (tmp_path / "out/summary.json").write_text("earlier")
    with pytest.raises(InputError, match=message) as caught:
        fempop.run(Scenario.load(path).set(changes), tmp_path / "out", overwrite=True)
    assert "case.toml" in str(caught.value)
    assert (tmp_path / "out/summary.json").read_text() == "earlier"


def test_missing_initial_data_is_not_taken_for_zero():
    scenario = Scenario(model="switching", domain=LINE, initial={"u": 1}, time={"end": 1})
    with pytest.raises(InputError, match="initial.v: is missing"):
        fempop.run(scenario)


def test_the_model_layer_imports_no_dolfinx():
    code = (
        "import sys, fempop.model.reader, fempop.scenario.specification; sys.exit('dolfinx' "
        "in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
