import json
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import pytest

from fempop.domain.build import build_domain
from fempop.domain.domain import Domain
from fempop.domain.meshing.distribute import facet_nodes, owned_cells
from fempop.errors import InputError
from fempop.scenario.limits import Limits
from fempop.scenario.table import Table


def _sizes(corners):
    sides = corners[:, 1:] - corners[:, :1]
    gram = np.linalg.det(sides @ sides.transpose(0, 2, 1))
    return np.sqrt(gram) / [1, 1, 2, 6][sides.shape[1]]


@dataclass
class Built:
    """A domain on one rank, with its measures."""

    domain: Domain

    def __post_init__(self):
        mesh = self.domain.mesh
        self.points = mesh.geometry.x[:, : mesh.geometry.dim]
        self.cells = owned_cells(mesh)
        self.centres = self.points[self.cells].mean(axis=1)
        self.sizes = _sizes(self.points[self.cells])
        self.measure = self.sizes.sum()
        self.regions = {name: self.sizes[c].sum() for name, c in self.domain.regions.items()}
        self.boundaries = {
            name: _sizes(self.points[facet_nodes(mesh, facets)]).sum()
            for name, facets in self.domain.boundaries.items()
        }
        self.notices = " ".join(self.domain.notices)
        self.warnings = " ".join(self.domain.warnings)


@pytest.fixture(scope="session")
def build():
    """Build the domain of a `[domain]` table with these keys."""

    def run(limits=None, constants=None, **keys):
        if "file" in keys:
            keys["file"] = str(keys["file"])
        table = Table(keys, ("domain",), {(): "s.toml"}, constants or {})
        return Built(build_domain(table, MPI.COMM_SELF, limits or Limits()))

    return run


@pytest.fixture(scope="session")
def refusal(build):
    """The message with which these keys are refused."""

    def run(**keys):
        with pytest.raises(InputError) as caught:
            build(**keys)
        assert str(caught.value).startswith("s.toml: domain")
        return str(caught.value)

    return run


@pytest.fixture
def geojson(tmp_path):
    """Write features, each a list of rings or a pair of that and its attributes."""

    def write(*features, name="outline.geojson", **members):
        pairs = [item if isinstance(item, tuple) else (item, {}) for item in features]
        listed = [
            {
                "type": "Feature",
                "properties": attributes,
                "geometry": {
                    "type": "Polygon",
                    "coordinates": [np.vstack([ring, ring[:1]]).tolist() for ring in rings],
                },
            }
            for rings, attributes in pairs
        ]
        document = {"type": "FeatureCollection", "features": listed, **members}
        (tmp_path / name).write_text(json.dumps(document, ensure_ascii=False), encoding="utf-8")
        return str(tmp_path / name)

    return write
