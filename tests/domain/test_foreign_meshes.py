"""Each file holds the rectangle [0, 2] × [0, 1], with its south side marked."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from pytest import approx
from shortcuts import mean, one

import fempop

FILES = {
    "freefem": (
        {"a.msh": "4 2 1\n0 0 1\n2 0 1\n2 1 0\n0 1 0\n1 2 3 0\n1 3 4 5\n1 2 7\n"},
        "boundary_7",
    ),
    "triangle": (
        {
            "a.1.ele": "2 3 1\n0 0 1 2 0\n1 0 2 3 5\n# Generated\n",
            "a.1.node": "4 2 0 1\n0 0 0 1\n1 2 0 1\n\n2 2 1 1 # a corner\n3 0 1 1\n",
            "a.1.edge": "2 1\n0 0 1 7\n1 0 2 0\n",
        },
        "boundary_7",
    ),
    "adcirc": (
        {
            "fort.14": "\n2 4 ! NE, NP\n1 0 0 1\n2 2.0D0 0 5\n3 2 1 5\n4 0 1 1\n"
            "1 3 1 2 3\n2 3 1 3 4\n"
            "1 = Number of open boundaries\n2 = Total\n2 = Nodes\n1\n2\n1\n3\n3 0 = land\n2\n3\n4\n"
        },
        "open_1",
    ),
    "schism": (
        {"hgrid.gr3": "bay\n1 4\n1 0 0 1\n2 2 0 5\n3 2 1 5\n4 0 1 1\n1 4 1 2 3 4\n1\n2\n2\n1\n2\n"},
        "open_1",
    ),
    "2dm": (
        {
            "a.2dm": "MESH2D\nE3T 1 10 20 30 1\nE3T 2 10 30 40 5\nND 10 0 0 1\nND 20 2 0 5\n"
            "ND 30 2 1 5\nND 40 0 1 1\nNS 10\nNS -20 1\n"
        },
        "boundary_1",
    ),
    "parametric": (
        {
            "a.msh": "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$ParametricNodes\n4\n1 0 0 0 0 1\n"
            "2 2 0 0 1 1 0.5\n3 2 1 0 2 1 0.5 0.5\n4 0 1 0 0 2\n$EndParametricNodes\n"
            "$Elements\n2\n1 1 1 7 1 2\n2 2 1 1 1 2 3\n$EndElements\n"
            "$Elements\n1\n3 2 1 5 1 3 4\n$EndElements\n"
        },
        "boundary_7",
    ),
    "fenics": (
        {
            "a.xml": '<dolfin><mesh celltype="triangle" dim="2"><vertices size="4">'
            + "".join(
                f'<vertex index="{n}" x="{x}" y="{y}"/>'
                for n, (x, y) in enumerate([(0, 0), (2, 0), (2, 1), (0, 1)])
            )
            + '</vertices><cells size="2"><triangle index="0" v0="1" v1="2" v2="0"/>'
            '<triangle index="1" v0="0" v1="2" v2="3"/></cells></mesh></dolfin>',
            "a_physical_region.xml": '<dolfin><mesh_function dim="2" size="2"><entity index="0" '
            'value="1"/><entity index="1" value="5"/></mesh_function></dolfin>',
            "a_facet_region.xml": '<dolfin><mesh_function><mesh_value_collection dim="1" size="1">'
            '<value cell_index="0" local_entity="2" value="7"/></mesh_value_collection>'
            "</mesh_function></dolfin>",
        },
        "boundary_7",
    ),
}


def write(folder, name):
    for file, text in FILES[name][0].items():
        (folder / file).write_text(text)
    return folder / next(iter(FILES[name][0]))


@pytest.mark.parametrize("name", FILES)
def test_formats(build, tmp_path, name):
    built = build(file=write(tmp_path, name))
    assert built.measure == approx(2) and built.boundaries[FILES[name][1]] == approx(2)
    assert name in ("adcirc", "schism") or built.regions["region_5"] == approx(1)


@pytest.mark.parametrize("name", ["freefem", "triangle", "adcirc", "schism", "fenics"])
def test_a_file_cut_short_is_refused_or_whole(build, tmp_path, name):
    path = write(tmp_path, name)
    text = path.read_text()
    for end in range(1, len(text), 3):
        path.write_text(text[:end])
        try:
            assert build(file=path).measure == approx(2)
        except fempop.InputError as error:
            assert path.name in str(error)


@pytest.mark.parametrize(("name", "degree"), [("adcirc", 1), ("2dm", 2)])
def test_depth_is_a_parameter(tmp_path, name, degree):
    domain = {"file": str(write(tmp_path, name)), "refine": 2}
    result = fempop.run(one(domain, "depth", solver={"degree": degree}))
    assert result["u"] == approx(1 + 2 * result.points[:, 0]) and mean(result) == approx(3)


def test_what_dolfinx_writes_on_two_ranks(build, python, tmp_path):
    script = """
from mpi4py import MPI
import dolfinx
ghosts = dolfinx.mesh.GhostMode.shared_facet
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4, ghost_mode=ghosts)
with dolfinx.io.VTKFile(mesh.comm, "a.pvd", "w") as file:
    file.write_mesh(mesh)
"""
    python("-c", script, ranks=2)
    built = build(file=tmp_path / "a.pvd", boundaries={"rim": "x > -1"})
    assert (len(built.cells), len(built.points)) == (32, 25) and built.boundaries["rim"] == approx(
        4
    )


def test_a_field_of_degree_two_from_dolfinx(build, tmp_path):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    with dolfinx.io.VTKFile(mesh.comm, tmp_path / "a.pvd", "w") as file:
        file.write_function(dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 2))))
    assert build(file=next(tmp_path.glob("*.vtu"))).sizes == approx(np.full(8, 1 / 8))
