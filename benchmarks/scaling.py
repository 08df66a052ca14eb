"""How W1 scales with ranks and with cells."""

import sys
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

import fempop
from benchmarks.harness import FOLDER, W1, Row, from_file, row, solve, timed
from fempop.problem import discrete_of


def ranks() -> Iterator[Row]:
    scenario, _ = from_file(W1, 0.00295, "large-mesh")
    solve("run", W1.set({"domain.mesh_size": 0.05}))  # fills the caches
    # A shared machine's speed drifts, so runs alternate, and the better of two counts.
    seconds: dict[str, float] = {}
    for method, count in (
        ("split", 1),
        ("auto", 2),
        ("multigrid", 1),
        ("auto", 2),
        ("multigrid", 1),
    ):
        cost, result = solve("run", scenario.set({"solver.preconditioner": method}), ranks=count)
        seconds[method] = min(seconds.get(method, np.inf), cost.seconds)
    two = seconds.pop("auto")
    best, cells = min(seconds.values()), result.summary["domain"]["cells"]
    detail = f"{two:.0f} s; one rank: " + ", ".join(f"{s:.0f} s by {m}" for m, s in seconds.items())
    yield row(
        f"Two ranks against the best single one, {cells:,} triangles",
        f"{best / two:.2f}× ({detail})",
        "1.5×",
        best >= 1.5 * two,
    )


def sizes() -> Iterator[Row]:
    (small, few), (large, many) = (
        solve("run", from_file(W1, size, "large-mesh")[0], name)
        for size, name in ((0.00595, "small"), (0.00187, "large"))
    )
    span = (
        f"From {few.summary['domain']['cells']:,} to {many.summary['domain']['cells']:,} triangles"
    )
    time, memory = large.seconds / small.seconds, large.gigabytes / small.gigabytes
    yield row(
        f"{span}: time",
        f"{time:.1f}× ({small.seconds:.0f} s, {large.seconds:.0f} s)",
        "15×",
        time <= 15,
    )
    yield row(
        f"{span}: memory",
        f"{memory:.1f}× ({small.gigabytes:.2f} GB, {large.gigabytes:.2f} GB)",
        "11×",
        memory <= 11,
    )
    cost, result = solve("run", W1.set({"domain.mesh_size": 0.00131}))
    measure = f"W1 on {result.summary['domain']['cells']:,} triangles, meshing included"
    yield row(
        measure, f"{cost.gigabytes:.1f} GB, {cost.seconds:.0f} s", "6 GB", cost.gigabytes <= 6
    )


def iterations() -> Iterator[Row]:
    def count(size: float, ranks: int) -> int:
        timed(
            "-c",
            f"import sys; sys.path.append({sys.path[0]!r}); from benchmarks.scaling "
            f"import one_solve; one_solve({size})",
            ranks=ranks,
        )
        return int((FOLDER / "last.log").read_text().split()[-1])

    for title, counts in (
        ("on 1, 2, 4 and 8 ranks, 53,000 triangles", [count(0.0058, n) for n in (1, 2, 4, 8)]),
        ("at 13, 53, 210 and 830 thousand triangles", [count(0.0116 / 2**n, 1) for n in range(4)]),
    ):
        measure = f"GMRES iterations to 1e-6 with multigrid, {title}"
        yield row(
            measure, ", ".join(map(str, counts)), "nearly flat", max(counts) <= 1.5 * min(counts)
        )


def one_solve(size: float) -> None:
    """Print the iterations for W1's Jacobian at a typical step."""
    from fempop.solvers.linear import LinearSolver
    from fempop.solvers.scales import natural_units
    from fempop.studies.common.session import options_for

    problem = discrete_of(fempop.Problem(W1.set({"domain.mesh_size": size})))
    x, equations = problem.initial_state(), problem.equations
    linear = LinearSolver(equations, options_for(problem), "multigrid")
    operator = linear.at(0.0, x, 20.0)
    place = problem.space.points[problem.space.numbering.owned]
    load = equations.apply_mass(x * np.sin(9 * place[:, 0] + 5 * place[:, 1]))
    assert operator.solve(load, rtol=1e-6, units=natural_units(equations, x)) is not None
    if MPI.COMM_WORLD.rank == 0:
        print(linear.iterations)
