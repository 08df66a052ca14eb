"""Signs, in a finished integration, that its answer should be read with care."""

from collections.abc import Iterator

import numpy as np

from fempop.parallel import reduce
from fempop.solvers.control import EXTINCT
from fempop.solvers.integrator import Integrator
from fempop.solvers.scales import largest


def solver_notices(run: Integrator) -> Iterator[str]:
    equations, space = run.equations, run.equations.space
    masses = run.x[: equations.species_count] * space.weights
    totals, heaviest = reduce(run.comm, masses.sum(axis=1)), largest(run.comm, masses)
    for row, name in enumerate(equations.names[: equations.species_count]):
        if run.limited[row] > 1e-3 * max(totals[row], run.greatest_totals[row]):
            yield (
                f"Keeping {name} non-negative added a mass of {run.limited[row]:.3g}. Does the "
                f"model remove {name} from where there is none?"
            )
        spike = heaviest[row] > 0.25 * totals[row] and space.numbering.starts[-1] > 50
        if (
            spike
            and not space.domain.patches
            and name not in run.extinctions
            and np.isfinite(totals[row])
        ):
            yield (
                f"Over a quarter of {name} is at one node, so its peak depends on the mesh. "
                "Refine the mesh; if the peak only grows, the model blows up."
            )
    for name, time in run.extinctions.items():
        yield (
            f"At t = {time:.4g}, {name} fell below {EXTINCT:g} of its peak, and was no longer "
            "followed. If it could recover, set time.atol = 0."
        )
