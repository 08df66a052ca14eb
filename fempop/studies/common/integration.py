"""What studies that step in time share: their adaptive mesh, and the signs of trouble at the
end."""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

from fempop.adaptation.adapter import Adapter
from fempop.adaptation.first_mesh import first_mesh
from fempop.adaptation.tails import TailLevels
from fempop.discretisation.discrete import DiscreteProblem
from fempop.discretisation.system.anisotropy import unsuited
from fempop.parallel import reduce
from fempop.resolution.precision import cutoff_error
from fempop.solvers.scales import TINY
from fempop.solvers.stepping.limiter import Limiter
from fempop.solvers.stepping.loop import TimeLoop
from fempop.studies.common.session import Session
from fempop.studies.verification.evidence import THIN_REGION, least_totals

_CLIPPED = 1e-3
"""A share of the greatest total. The undershoots of sound time steps add less than this."""
_UNDERSHOT = 0.02
"""The same for a species that the model cannot drive negative, so that only the steps can."""
_NEGATIVE = 1e-2
"""A share of the maximum. Higher degrees undershoot by less where the mesh resolves the state."""
_UNKEPT_GROWTH = 3
"""The e-foldings after which the solver's error in a tail has grown to the tolerance."""


def adapter_for(
    session: Session, problem: DiscreteProblem, end: float
) -> tuple[DiscreteProblem, Adapter | None]:
    """The problem on its first mesh, and the observer that adapts that, if it is to be adapted."""
    if problem.plan is None or not problem.can_adapt:
        return problem, None
    tails = TailLevels(session.tail_rates, end)
    return first_mesh(problem, tails), Adapter(tails)


def note_evidence(session: Session, loop: TimeLoop, adapter: Adapter | None) -> None:
    """Leave the last totals, and the cost of the meshes, for the judging of accuracy."""
    evidence, described = session.evidence, session.describe()["species"]
    statistics = session.recorder.statistics
    for (name, entry), least in zip(described.items(), least_totals(loop), strict=True):
        evidence.quantities[f"the total of {name}"] = (entry["total"], least)
        for region, measure in zip(statistics.regions, statistics.measures.tolist(), strict=True):
            scale = max(
                THIN_REGION * max(entry["max"], -entry["min"]) * measure,
                least * measure / loop.problem.space.measure,
            )
            evidence.quantities[f"the total of {name} in {region}"] = (
                entry["regions"][region]["total"],
                scale,
            )
    for entry in reversed(loop.events.log):  # the first of each, since later ones may come or not
        if entry["name"] in loop.events.located:
            evidence.quantities[f"the time of {entry['name']}"] = (entry["time"], TINY)
    error = cutoff_error(loop) if np.isfinite(loop.end) else 0.0
    if error < (loop.problem.settings.accuracy or np.inf) / 2:
        evidence.floor = max(evidence.floor, error)
    else:
        session.warn(
            "Round-off ends the tail of a front into an unstable state other than zero, which "
            f"slows it, so totals may be off by {error:.1g} of themselves. Write the model for the "
            "departure from that state, or ask for less accuracy."
        )
    if adapter is not None:
        session.tail_rates = adapter.tails.rates
        evidence.most_cells, evidence.meshes = adapter.most_cells, adapter.meshes
        evidence.was_capped = adapter.was_capped


def report_integration(session: Session, loop: TimeLoop, transient: bool) -> None:
    """Unless the `transient` is wanted, only what can have changed the last state counts."""
    for text in integration_warnings(loop, transient):
        session.warn(text)
    if session.problem.settings.petsc.get("ts_adapt_type") == "none":
        session.warn(
            "solver.petsc.ts_adapt_type turns off the control of errors in time, so they are "
            "unknown. Remove it, or compare with a run of shorter steps."
        )
    for name, time in loop.extinctions.times.items():
        session.notice(f"At t = {time:.4g}, {name} became so rare that it was no longer followed.")


def clipping_warnings(
    problem: DiscreteProblem, limiter: Limiter, transient: bool = True
) -> Iterator[str]:
    """If keeping the densities non-negative has added a mass that matters."""
    shares = limiter.added / (limiter.greatest_totals + TINY)
    for each, mass, share in zip(problem.equations.species, limiter.added, shares, strict=True):
        name, balance = problem.equations.names[each.row], each.balance
        if balance.keeps_sign:
            if share > _UNDERSHOT and (transient or balance.has_sources):
                yield (
                    f"Steps fell below zero, and keeping {name} non-negative added a mass of "
                    f"{mass:.3g}. Set time.rtol = {problem.settings.rtol / 100:g}."
                )
        elif share > _CLIPPED:
            yield (
                f"Keeping {name} non-negative added a mass of {mass:.3g}, so this is "
                f"not the solution of the equations as written. If the model removes {name} from "
                f"where there is none, make that loss vanish with {name}. If {name} is no density, "
                "and may be negative, give it signed = true."
            )


def integration_warnings(loop: TimeLoop, transient: bool) -> Iterator[str]:
    yield from clipping_warnings(loop.problem, loop.limiter, transient)
    count = loop.equations.species_count
    least = reduce(loop.comm, loop.x[:count].min(axis=1, initial=np.inf), MPI.MIN)
    # With an accuracy, the harm is among the errors that are measured.
    uneven = unsuited(loop.equations, loop.t, loop.x) if loop.problem.plan is None else []
    for row, name in enumerate(loop.equations.names[:count]):
        if loop.limiter.added[row] > 0 and name in uneven:
            yield (
                f"The diffusion of {name} is too unequal in direction for this mesh, which made "
                "some densities negative. They were set to zero, so thin tails spread too far "
                "across the main axis. Ask for an accuracy, or give a mesh stretched that way."
            )
        if not loop.equations.is_signed[row] and least[row] < -_NEGATIVE * loop.sizes[row]:
            yield (
                f"{name} has fallen to {least[row]:.3g}, since degrees above 1 do not keep "
                "densities non-negative. Refine the mesh, or use degree 1."
            )
        if loop.lost_tails.growth[row] > _UNKEPT_GROWTH:
            yield (
                f"The problem is too large to factorise, so the far tail of {name} was not kept "
                "exact, and its front may run ahead. Use a smaller time.max_step, or fewer cells."
            )
