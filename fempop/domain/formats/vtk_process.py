"""Reads a mesh by VTK and saves its arrays. It is a program, since a bad file can crash VTK."""

import sys

import numpy as np
import pyvista


def main(source: str, target: str) -> None:
    with pyvista.VtkErrorCatcher(raise_errors=True):
        data = pyvista.read(source)
    pieces = list(data.recursive_iterator()) if isinstance(data, pyvista.MultiBlock) else [data]
    grids = [piece.cast_to_unstructured_grid() for piece in pieces]
    grid = grids[0] if len(grids) == 1 else pyvista.merge(grids, merge_points=False)
    scalars = {
        f"cell {name}": np.asarray(values)
        for name, values in grid.cell_data.items()
        if values.ndim == 1 and values.dtype.kind in "iuf"
    }
    arrays = {"points": grid.points, "types": grid.celltypes, "starts": grid.offset}
    np.savez(target, allow_pickle=False, nodes=grid.cell_connectivity, **arrays, **scalars)


if __name__ == "__main__":
    main(*sys.argv[1:])
