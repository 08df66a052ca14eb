from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from pytest import approx

from fempop.domain.meshing.gmsh_model import gmsh_model


def tag(mesh, dimension, marks):
    values = {
        entity: value
        for value, where in marks.items()
        for entity in dolfinx.mesh.locate_entities(mesh, dimension, where)
    }
    entities = np.array(sorted(values), dtype=np.int32)
    return dolfinx.mesh.meshtags(mesh, dimension, entities, np.int32([values[e] for e in entities]))


@pytest.mark.parametrize("refine", [0, 1])
@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "tetrahedron"])
def test_a_mesh_with_tags(build, cell, refine):
    kind = dolfinx.mesh.CellType[cell]
    if cell == "interval":
        mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 4)
    elif cell == "tetrahedron":
        mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 4, 1, 1)
    else:
        mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 2, kind)
    top = mesh.topology.dim
    built = build(
        mesh=mesh,
        cell_tags=tag(mesh, top, {1: lambda x: x[0] < 0.3, 2: lambda x: x[0] > 0.4}),
        facet_tags=tag(
            mesh,
            top - 1,
            {5: lambda x: x[0] == 0, 6: lambda x: x[0] == 1, 7: lambda x: x[0] == 0.5},
        ),
        region_names={"west": 1},
        boundary_names={"ends": [5, 6]},
        refine=refine,
    )
    assert built.regions == approx({"west": 0.25, "region_2": 0.5})
    assert built.boundaries == approx({"ends": 2})
    assert (built.domain.mesh is mesh) == (cell != "quadrilateral" and not refine)
    assert "Delaunay" not in built.notices or cell == "tetrahedron"


@pytest.mark.parametrize("gdim", [2, 3])
def test_mesh_data_from_gmsh(build, gdim):
    from dolfinx.io.gmsh import model_to_mesh

    with gmsh_model() as gmsh:
        gmsh.model.occ.addRectangle(0, 0, 0, 2, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(2, [1], 1, "open sea")
        gmsh.model.addPhysicalGroup(1, [1], 2, "shore")
        gmsh.model.addPhysicalGroup(1, [2], 3)
        gmsh.model.mesh.generate(2)
        built = build(mesh=model_to_mesh(gmsh.model, MPI.COMM_SELF, 0, gdim=gdim))
    assert built.domain.mesh.geometry.dim == 2
    assert built.regions == approx({"open_sea": 2})
    assert built.boundaries == approx({"shore": 2, "boundary_3": 1})


def test_faults(refusal):
    mesh, other = (dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 2) for _ in range(2))
    tags = tag(mesh, 2, {1: lambda x: x[0] < 0.6})
    assert "file = " in refusal(mesh="a.msh")
    assert "dimension 1" in refusal(mesh=mesh, facet_tags=tags)
    assert "another mesh" in refusal(mesh=other, cell_tags=tags)
    assert "no tag 2" in refusal(mesh=mesh, cell_tags=tags, region_names={"a": 2})
    assert "Give cell_tags" in refusal(mesh=mesh, region_names={"a": 1})
