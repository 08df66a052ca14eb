from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from pytest import approx

from fempop.domain.meshing.gmsh_model import gmsh_model
from fempop.errors import InputError

# Gaps in the numbers, an unused node, a constant z, a clockwise cell, a cell and a line each in two
# groups, a line in none, and a line across the inside.
BY_HAND = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
3
1 5 "west side"
2 1 "forêt"
2 2 "x"
$EndPhysicalNames
$Nodes
5
10 0 0 7
20 2 0 7
35 2 1 7
99 9 9 9
40 0 1 7
$EndNodes
$Elements
7
1 1 2 5 1 40 10
2 1 2 6 1 40 10
3 1 2 0 2 10 20
4 1 2 8 3 10 35
5 2 2 1 1 10 35 20
6 2 2 2 1 10 35 20
7 2 2 3 2 10 35 40
$EndElements
"""
SQUARE = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
HALVES = np.array([[0, 1, 2], [0, 2, 3]])


def save_with_gmsh(path, **options):
    """Two separate rectangles, of areas 1 and 2."""
    with gmsh_model() as gmsh:
        gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
        gmsh.model.occ.addRectangle(2, 0, 0, 2, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(2, [1, 2], 1, "both")
        gmsh.model.addPhysicalGroup(2, [2], 2)
        gmsh.model.addPhysicalGroup(1, [1, 5], 3, "south")
        gmsh.model.addPhysicalGroup(1, [5], 4)
        for name, value in {"MeshSizeMax": 0.6, "MeshSizeMin": 0.6, **options}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(2)
        gmsh.write(str(path))
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_untidy_mesh(build, tmp_path, encoding):
    (path := tmp_path / "Mon étang.MSH").write_text(BY_HAND, encoding=encoding, newline="\r\n")
    built = build(file=path)
    assert (built.measure, len(built.points)) == (approx(2), 4)
    assert built.regions == approx({"forêt": 1, "region_x": 1, "region_3": 1})
    assert built.boundaries == approx({"west_side": 1, "boundary_6": 1})
    assert "'west side' is called west_side" in built.notices
    assert list(built.domain.lines) == ["line_8"]


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize(
    ("options", "notice"),
    [({}, ""), ({"RecombineAll": 1}, "split"), ({"ElementOrder": 3}, "Higher-order")],
)
def test_what_gmsh_saves(build, tmp_path, version, binary, options, notice):
    path = save_with_gmsh(tmp_path / "a.msh", MshFileVersion=version, Binary=binary, **options)
    built = build(file=path, refine=1)
    assert built.regions == approx({"both": 3, "region_2": 2})
    assert built.boundaries == approx({"south": 3, "boundary_4": 2})
    assert built.measure == approx(3) and notice in built.notices


@pytest.mark.parametrize(
    ("suffix", "tags"),
    [(".vtu", "MaterialIDs"), (".vtk", "CellEntityIds"), (".xdmf", "f"), (".mesh", "medit:ref")],
)
def test_other_formats(build, tmp_path, suffix, tags):
    cells = [("line", np.array([[0, 1]])), ("triangle", HALVES)]
    mesh = meshio.Mesh(SQUARE, cells, cell_data={tags: [np.array([7]), np.array([1, 2])]})
    mesh.write(path := tmp_path / f"a{suffix}")
    built = build(file=path.rename(path.with_suffix(suffix.upper())))
    assert built.regions == approx({"region_1": 0.5, "region_2": 0.5})
    assert built.boundaries == approx({"boundary_7": 1})


def test_named_sets(build, tmp_path):
    meshio.Mesh(SQUARE, [("triangle", HALVES)], cell_sets={"pond": [[1]]}).write(tmp_path / "a.inp")
    assert build(file=tmp_path / "a.inp").regions == approx({"pond": 0.5})


def test_xdmf_from_dolfinx_with_tetrahedra(build, tmp_path):
    mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2)
    with dolfinx.io.XDMFFile(mesh.comm, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
        for dimension, edge in ((3, 0.5), (2, 0)):
            chosen = dolfinx.mesh.locate_entities(mesh, dimension, lambda x, a=edge: x[0] <= a)
            mesh.topology.create_connectivity(dimension, 3)
            tags = dolfinx.mesh.meshtags(mesh, dimension, chosen, 4)
            tags.name = f"tags{dimension}"
            file.write_meshtags(tags, mesh.geometry)
    built = build(file=tmp_path / "a.xdmf", refine=1, boundaries={"skin": "x > -1"})
    assert built.sizes == approx(np.full(384, 1 / 384))
    assert built.regions == approx({"region_4": 0.5})
    assert built.boundaries == approx({"boundary_4": 1, "skin": 6})
    (tmp_path / "a.h5").unlink()
    with pytest.raises(InputError, match="a.h5, which is missing"):
        build(file=tmp_path / "a.xdmf")


def test_a_dart_is_split_inside_itself(build, tmp_path):
    dart = np.array([[0.0, 0, 0], [2, 1, 0], [4, 0, 0], [2, 3, 0]])
    meshio.Mesh(dart, [("quad", [[0, 1, 2, 3]])]).write(tmp_path / "a.vtu")
    assert build(file=tmp_path / "a.vtu").measure == approx(4)


def test_notices_of_quality(build, tmp_path):
    kite = np.array([[0.0, 0, 0], [1, -0.1, 0], [2, 0, 0], [1, 0.1, 0]])
    meshio.Mesh(kite, [("triangle", HALVES)]).write(path := tmp_path / "a.vtu")
    assert "not Delaunay: the weights of 1 of its 5 edges" in build(file=path).notices
    meshio.Mesh(SQUARE[HALVES.ravel()], [("triangle", [[0, 1, 2], [3, 4, 5]])]).write(path)
    assert "2 nodes lie on top of others" in build(file=path).notices


def test_regions_on_a_finished_mesh(build, tmp_path):
    meshio.Mesh(SQUARE, [("triangle", HALVES)]).write(path := tmp_path / "a.vtu")
    built = build(file=path, refine=2, regions={"a": {"rectangle": [0, 0, 0.5, 0.25]}})
    assert built.regions == approx({"a": 0.125}) and not built.notices
    built = build(file=path, refine=2, regions={"a": {"rectangle": [0, 0, 0.5, 0.3]}})
    assert "by the share" in built.notices


@pytest.mark.parametrize(
    ("points", "cells", "words"),
    [
        (SQUARE + np.eye(4, 3, 2), ("triangle", HALVES), "constant z"),
        (SQUARE * [1, 0, 0], ("triangle", HALVES), "no extent"),
        (SQUARE * [1, np.nan, 0], ("triangle", HALVES), "not finite"),
        (SQUARE, ("triangle", [[0, 1, 2], [0, 1, 3]]), "overlap"),
        (SQUARE, ("triangle", [[0, 1, 9]]), "nodes that it lacks"),
        (SQUARE, ("line", [[0, 1], [1, 2]]), "only lines"),
        (np.vstack([SQUARE, SQUARE + [0, 0, 1]]), ("hexahedron", [range(8)]), "hexahedron"),
    ],
)
def test_meshes_that_cannot_serve(refusal, tmp_path, points, cells, words):
    meshio.Mesh(points, [cells]).write(tmp_path / "a.vtu")
    assert words in refusal(file=tmp_path / "a.vtu")


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_a_gmsh_file_cut_anywhere(refusal, tmp_path, version, binary):
    whole = save_with_gmsh(
        path := tmp_path / "a.msh", MshFileVersion=version, Binary=binary
    ).read_bytes()
    for end in range(0, len(whole) - 2, 37):
        path.write_bytes(whole[:end])
        assert "a.msh" in refusal(file=path)


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".xdmf", ".mesh"])
def test_other_files_cut_anywhere(build, tmp_path, suffix, capfd):
    meshio.Mesh(SQUARE, [("triangle", HALVES)]).write(path := tmp_path / f"a{suffix}")
    whole = path.read_bytes()
    capfd.readouterr()
    for end in range(0, len(whole), 7):
        path.write_bytes(whole[:end])
        try:
            assert build(file=path).measure == approx(1)
        except InputError as error:
            assert path.name in str(error)
    assert capfd.readouterr() == ("", "")


def test_a_reader_that_never_returns(refusal, tmp_path, monkeypatch):
    monkeypatch.setattr("fempop.domain.formats.others._PATIENCE", 1)
    (tmp_path / "a.off").write_text("OFF\n")
    assert "Check that it is whole" in refusal(file=tmp_path / "a.off")


@pytest.mark.parametrize("suffix", [".msh", ".vtu", ".mesh", ".stl", ".xdmf", ".txt", ".odd", ""])
def test_only_geo_is_run_as_a_script(refusal, tmp_path, suffix):
    (path := tmp_path / f"a{suffix}").write_text(f'Printf("ran") > "{tmp_path}/ran";\n')
    assert path.name in refusal(file=path)
    assert not (tmp_path / "ran").exists()


def test_keys_of_mesh_files(build, refusal, tmp_path):
    (path := tmp_path / "a.msh").write_text(BY_HAND)
    assert "refine = 1" in build(file=path, mesh_size=0.1).notices
    assert "limits.cells" in refusal(file=path, refine=30)
    assert "Did you mean 'a.msh'" in refusal(file=tmp_path / "b.msh")
    assert "not a file" in refusal(file=tmp_path)
    path.write_text(BY_HAND, encoding="cp1252")
    assert "legacy code page" in refusal(file=path)
