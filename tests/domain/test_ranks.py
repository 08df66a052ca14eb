import json

from pytest import approx

SCRIPT = """
import json
import fempop
from mpi4py import MPI
import dolfinx
from fempop.domain.arrays import measures
from fempop.domain.build import build_domain
from fempop.domain.meshing.distribute import facet_nodes, owned_cells
from fempop.domain.maps.raster import read_raster
from fempop.scenario.limits import Limits
from fempop.scenario.table import Table

comm = MPI.COMM_WORLD


def survey(raster=None, **keys):
    try:
        domain = build_domain(Table(keys), comm, Limits())
        values = raster and read_raster(Table(raster), domain)
    except fempop.InputError:
        return {"refused": comm.allreduce(1) / comm.size}
    mesh = domain.mesh
    x, owned = mesh.geometry.x[:, : mesh.geometry.dim], mesh.geometry.index_map().size_local
    sizes = measures(x[owned_cells(mesh)])
    sums = {
        "measure": sizes.sum(),
        "numbering": mesh.geometry.input_global_indices[:owned] @ x[:owned, 0],
        "raster": sizes @ values if raster else 0,
        **{name: sizes[cells].sum() for name, cells in domain.regions.items()},
        **{name: measures(x[facet_nodes(mesh, f)]).sum() for name, f in domain.boundaries.items()},
    }
    return {name: comm.allreduce(float(value)) for name, value in sums.items()}


mode = dolfinx.mesh.GhostMode.shared_facet
ghosted = dolfinx.mesh.create_unit_square(comm, 6, 6, ghost_mode=mode)
west = dolfinx.mesh.locate_entities(ghosted, 2, lambda x: x[0] < 0.51)
own = {"mesh": ghosted, "cell_tags": dolfinx.mesh.meshtags(ghosted, 2, west, 1)}
surveys = [
    survey(**own, boundaries={"rim": "x > -1"}) | {"numbering": 0},
    survey(**own, boundaries={"rim": "x > -1"}, refine=1) | {"numbering": 0},
    survey(shape="interval", mesh_size=0.5, regions={"a": {"interval": [0, 0.5]}}),
    survey(shape="dumbbell", mesh_size=0.1, boundaries={"east": "x > 1.49"}),
    survey({"raster": "K.asc", "fill": "nearest"}, shape="disk", mesh_size=0.1),
    survey({"raster": "K.asc", "fill": 1}, file="one.off", regions={"a": {"disk": [0, 0, 1]}}),
    survey({"raster": "K.asc"}, shape="disk", mesh_size=0.1),
    survey(file="cut.msh"),
    survey(shape="square", regions={"a": {"disk": [5, 5, 1]}}, mesh_size=0.5),
]
if comm.rank == 0:
    print(json.dumps(surveys))
"""


def test_three_ranks_agree_with_one(python, tmp_path):
    (tmp_path / "survey.py").write_text(SCRIPT)
    (tmp_path / "cut.msh").write_text("$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0 0")
    (tmp_path / "one.off").write_text("OFF\n3 1 0\n0 0 0\n1 0 0\n0 1 0\n3 0 1 2\n")
    header = "ncols 2\nnrows 2\nxllcorner -1\nyllcorner -1\ncellsize 1\n"
    (tmp_path / "K.asc").write_text(header + "1 2\n3 -9999\n")
    one, three = (json.loads(python("survey.py", ranks=n, timeout=120).stdout) for n in (1, 3))
    assert three == [approx(survey, rel=1e-12) for survey in one]
    assert three[0] == approx(
        {"measure": 1, "region_1": 0.5, "rim": 4, "numbering": 0, "raster": 0}
    )
    assert three[-3:] == [{"refused": 1}] * 3
