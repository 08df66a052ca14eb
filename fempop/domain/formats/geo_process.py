"""The process that meshes a Gmsh script. It imports nothing of fempop, which would start MPI."""

import json
import math
import sys
from pathlib import Path
from typing import Any


def mesh_script(job: dict[str, Any]) -> dict[str, Any]:
    import gmsh

    gmsh.initialize([], readConfigFiles=False)
    option, model, size = gmsh.option, gmsh.model, job["mesh_size"]
    option.setNumber("General.Terminal", 0)
    for name, value in (({"mesh_size": size} if size else {}) | job["parameters"]).items():
        gmsh.parser.setNumber(name, [value])
    gmsh.parser.parse(job["script"])
    for name, value in job["parameters"].items():
        if list(gmsh.parser.getNumber(name)) != [value]:
            return {"overwritten": name}
    model.geo.synchronize()
    model.occ.synchronize()
    if size:
        option.setNumber("Mesh.MeshSizeMax", size)

    dimension = model.getDimension()
    if dimension < 1:
        return {"error": "it defines no curve, surface or volume"}
    box = model.getBoundingBox(-1, -1)
    sides = sorted(box[axis + 3] - box[axis] for axis in range(3))[-dimension:]
    largest = option.getNumber("Mesh.MeshSizeMax") * option.getNumber("Mesh.MeshSizeFactor")
    per_box = {1: 1, 2: 2.3, 3: 4.5}[dimension]
    estimate = per_box * math.prod(min(side / max(largest, 1e-300), 1e100) for side in sides)
    if estimate > 2 * job["limit"]:  # the domain need not fill its box
        return {"cells": estimate, "key": "mesh_size" if size else "file"}

    if size or not len(model.mesh.getElementTypes(dimension)):
        model.mesh.clear()
        model.mesh.generate(dimension)
    count = float(sum(map(len, model.mesh.getElements(dimension)[1])))
    if (count := count * 2.0 ** min(dimension * job["refine"], 300)) > job["limit"]:
        return {"cells": count, "key": "refine" if job["refine"] else "file"}
    for _ in range(job["refine"]):
        model.mesh.refine()

    # With groups on the boundary alone, Gmsh would save no cells.
    if not model.getPhysicalGroups(dimension):
        option.setNumber("Mesh.SaveAll", 1)
    option.setNumber("Mesh.MshFileVersion", 4.1)
    option.setNumber("Mesh.Binary", 1)
    gmsh.write(job["mesh"])
    return {}


if __name__ == "__main__":
    job = json.loads(sys.argv[1])
    try:
        outcome = mesh_script(job)
    except Exception as error:
        outcome = {"error": str(error)}
    Path(job["report"]).write_text(json.dumps(outcome))
