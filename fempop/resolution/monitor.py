"""Follows a run, and adds up the errors of the mesh that build up with time.

Two do. A *lag* is the time by which a front or a pattern runs early or late; it matters in
proportion to how fast the state changes. A *bias* is the error in a population's growth rate,
summed over time; it fades as fast as density dependence makes the population forget its past.
"""

import collections
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fempop.arrays import Owned
from fempop.discretisation.system.seeding import Seeding
from fempop.expressions.calculus import at_zero
from fempop.resolution.features import coefficient_warnings
from fempop.resolution.kernels import dispersal_error
from fempop.resolution.local import LocalModel
from fempop.resolution.state import Snapshot
from fempop.resolution.warning import MeshWarning, worst
from fempop.solvers.scales import TINY, largest

_FEWEST_STEPS = 30
"""A sample costs about one step, so samples are at least so far apart."""
_STEP_GROWTH = 1.125
"""From one sample to the next, the count of steps grows by at least this factor."""
_VISIBLE = 500
"""Motion is measured over a change of so many times `rtol`, to stand out from the steps' errors."""
_BASELINE = 8
"""It is measured over no more than so many steps."""
_START = 0.1
"""The share of a run in which rough initial data may still be smoothing out, and are not judged."""
_ALONG = 0.5
"""The share of the flux's error that shifts a front; the rest only bends it. Against exact fronts
and finer meshes, the share lies between 0.1 and 1."""
_EDGE = (1e-4, 0.05)
"""The leading edge, which sets a pulled front's speed, lies between these shares of the maximum."""
_STILL = 0.05
"""An edge that changes at less than this share of the rate of its transport is a fixed layer."""
_TURNOVERS = 8
"""A self-regulated state that is renewed more often is cycling or travelling round. Its speed is
then the answer, and no longer its phase."""
_REMNANT = 0.1
"""A declining species is judged against this share of its greatest total, not what is left."""
_SOLVER_NOISE = 1e-9
"""A step that changes the totals by less has no motion to judge."""


class Monitor:
    def __init__(self, model: LocalModel, t: float, x: Owned, end: float, rtol: float) -> None:
        self.model, self._end, equations = model, end, model.equations
        count, seeding = equations.species_count, Seeding(equations)
        self._cycles = {row: cycle for cycle in seeding.cycles for row in cycle}
        self._amplified = seeding.amplified
        self._recent, self._visible = collections.deque([(t, x)], _BASELINE + 1), _VISIBLE * rtol
        self._sampled, self._next, self._lag = t, _FEWEST_STEPS, 0.0
        self._bias, self._greatest = np.zeros(count), model.graph.integrate(*np.abs(x[:count]))
        self._forgetting = np.zeros(count)
        """For each species, the e-foldings by which an early error in its total has faded."""
        self._warnings: list[MeshWarning] = []
        self._taken, self._before, self._travelled = 0, x[:count], np.zeros(count)
        """The steps since the last sample, its state, and how much each species has changed."""
        self.last: Snapshot | None = None
        self._jumped = self._calm = t
        """The time of the last event, and that until which it leaves the state rough."""

    def move_to(self, model: LocalModel, t: float, x: Owned) -> None:
        """Go on with the same sums, on another mesh."""
        self.model, self.last, self._before = model, None, x[: len(self._bias)]
        self._recent = collections.deque([(t, x)], _BASELINE + 1)

    def pause(self, steps: int, t: float, x: Owned) -> None:
        """Call this before an event."""
        self._next = steps
        self.observe(steps, t, x)

    def take_up(self, t: float, x: Owned) -> None:
        """Call this after an event."""
        self._recent = collections.deque([(t, x)], _BASELINE + 1)
        self._jumped, self._calm = t, max(self._calm, t + _START * (t - self._jumped))

    def observe(self, steps: int, t: float, x: Owned) -> None:
        """Call this after every step."""
        if t > self._recent[-1][0]:
            self._taken += 1
            self._recent.append((t, x))
        if steps >= self._next and t >= self._calm:
            self._next = max(steps + _FEWEST_STEPS, int(steps * _STEP_GROWTH))
            self._sample()

    def warnings(self) -> list[MeshWarning]:
        """Of the whole run; or, if it has no end, of the errors that outlast it."""
        self._sample()
        return self._warnings

    def _change(self) -> NDArray[np.float64]:
        """∂u/∂t, over enough steps for the motion to stand out from the steps' own errors."""
        (t, x), count, comm = self._recent[-1], len(self._bias), self.model.equations.comm
        least = self._visible * largest(comm, x[:count])
        for back in (1, 2, 4, _BASELINE):
            earlier, old = self._recent[max(len(self._recent) - 1 - back, 0)]
            if np.any(largest(comm, change := (x - old)[:count]) > least):
                break
        return change / (t - earlier)

    def _sample(self) -> None:
        t, x = self._recent[-1]
        if t <= self._sampled or len(self._recent) < 2:  # a resumed run may take no step
            return
        earlier, old = self._recent[-2]
        step, span, self._sampled = t - earlier, t - self._sampled, t
        self.last = state = Snapshot(self.model, t, x, self._change())
        self._greatest = np.maximum(self._greatest, state.totals)
        changes = state.graph.integrate(*np.abs(x[: len(self._bias)] - self._before))
        self._travelled += changes / (state.totals + TINY)
        # A sample that falls in a pulse does not stand for the long steps before it.
        is_forced, taken = self.model.equations.time_dependent, self._taken
        lasted = min(span, taken * step) if is_forced else span
        self._taken, self._before = 0, x[: len(self._bias)]
        if not state.present:
            return
        slips = {row: self._slip(state, row) for row in state.present}
        sums = state.graph.integrate(*slips.values(), *np.abs(state.change[state.present]))
        slipping, activity = sums.reshape(2, -1) / state.totals[state.present]
        rate = slipping.sum() / (activity.sum() + _SOLVER_NOISE / step)
        for row in state.present:
            edge, scores = self._edge_error(state, row, old[row], step)
            if edge > rate:
                rate, slips = edge, dict.fromkeys(slips, scores)
        self._lag += state.graph.for_degree(rate) * lasted
        places = {row: self._add_bias(state, row, span) for row in state.present}

        importance = np.minimum(1, state.totals / (_REMNANT * self._greatest + 1e-300))
        found = list(self._bias_warnings(state, places, importance))
        if self.model.equations.time_dependent:  # a feature may come and go
            self._warnings = worst([*self._warnings, *coefficient_warnings(state, self._end)])
        if np.isinf(self._end):
            self._warnings = worst(found)
        elif t >= _START * self._end:
            found += [*self._lag_warnings(state, slips, importance)]
            self._warnings = worst([*self._warnings, *found, *state.warnings(importance)])

    def _slip(self, state: Snapshot, row: int) -> NDArray[np.float64]:
        """θ |L v|, for the rate of change v: the part of v that is the mesh's doing."""
        transport = state.transport[row]
        moved = np.abs(transport(state.change[row]))
        return _ALONG * transport.theta * moved * self.model.equations.free[row]

    def _kin(self, row: int) -> list[int]:
        """The species of one population."""
        return [n for n in self._cycles.get(row, [row]) if n < len(self._bias)]

    def _edge_error(
        self, state: Snapshot, row: int, old: Owned, step: float
    ) -> tuple[float, NDArray]:
        """The relative error in the speed of a pulled front, and where it arises."""
        graph, transport, u = state.graph, state.transport[row], state.x[row]
        errors, changes, weights = np.zeros((3, len(u)))
        if not self._amplified[row]:
            return 0.0, errors
        low, high = np.multiply(_EDGE, state.maxima[row])
        thin = (old > 0) & (u > 0) & (u < high) & self.model.equations.free[row]
        grows = state.reactions[self._kin(row)].sum(axis=0) > 0
        edge = np.flatnonzero(thin & grows & (u > low))
        change = np.log(u[edge] / old[edge]) / step
        moved = np.abs(change - state.reactions[row, edge] / u[edge])
        # A young tail is steeper than any that growth will keep.
        growth = 2 * np.abs(state.kinetics[row, self._kin(row)][:, edge]).sum(axis=0)
        slope = np.sqrt(growth / (transport.diffusion[edge] + 1e-200))
        moving = np.abs(change) > _STILL * moved
        moved = np.minimum(moved, growth + transport.speed[edge] * slope)
        changes[edge] = moving * np.abs(change)
        blur = dispersal_error(self.model, self._cycles.get(row, ()), transport.size[edge])
        errors[edge] = moving * transport.theta[edge] * moved**2 + blur * changes[edge]
        # Hostile land on the way to a thin, growing part must let the right number through.
        seedling = thin & grows & (u > (1 + _STILL * step * state.kinetics[row, row]) * old)
        hostile = thin & ~grows & (state.kinetics[row, row] < 0) & (len(self._kin(row)) == 1)
        hostile &= not self.model.equations.species[row].is_moved_by_extra
        weights[hostile] = -(transport.theta * state.kinetics[row, row])[hostile] / 2
        error, total, seedlings, loss, extent = graph.integrate(
            errors, changes, seedling & (u < low), weights.clip(0, 1), hostile
        )
        at_edge = error / total if total else 0.0
        in_gap = loss / extent if seedlings and extent else 0.0
        return (at_edge, errors) if at_edge >= in_gap else (in_gap, weights)

    def _add_bias(self, state: Snapshot, row: int, span: float) -> NDArray[np.float64]:
        """Add this span's error in the growth rate, θ (Lu/u)² averaged over u²; say where it is."""
        graph, equations, kin = state.graph, self.model.equations, self._kin(row)
        u, f = (values[row] / state.maxima[row] for values in (state.x, state.reactions))
        change = state.change[row] / state.maxima[row]
        growth = np.divide(*graph.integrate(change, np.abs(u)))
        # Only as far as it has the shape that it would keep while growing at that rate.
        moved = np.minimum(np.abs(growth * u - f), np.abs(change - f)) * equations.free[row]
        # A growth rate that has changed since the last steps is no movement.
        moved = np.minimum(moved, 2 * np.abs(state.transport[row](u)))
        errors = np.minimum(state.transport[row].theta * moved, np.abs(u)) * moved
        gains = state.reactions[kin] / state.maxima[row]
        error, square, pace, net, gross = graph.integrate(
            errors, u**2, np.abs(u) * moved, np.abs(gains.sum(axis=0)), np.abs(gains).sum(axis=0)
        )
        conserved = net <= _SOLVER_NOISE * gross
        stocked = any(equations.species[n].balance.has_immigration for n in kin)
        if conserved or stocked or not pace:
            error = 0.0
        else:
            # What is stocked from outside comes whatever the mesh makes of the densities.
            names = [equations.names[n] for n in kin]
            stocking = at_zero(equations.model.species[row].reaction, names)
            own = f - self.model.values(stocking, state.t, state.local) / state.maxima[row]
            share, whole = graph.integrate(np.abs(own), np.abs(f))
            error = (
                graph.for_degree(error / pace)
                * pace
                / square
                * (share / whole if share < whole else 1)
            )
        faded = self._regulation(state, kin) * span
        self._forgetting[row] += faded
        kept = -np.expm1(-faded) / faded if faded > 0 else 1.0
        self._bias[row] = self._bias[row] * np.exp(-faded) + error * span * kept
        return errors

    def _regulation(self, state: Snapshot, kin: list[int]) -> float:
        """The rate at which a change in a population's size is undone, by itself or by others."""
        others = [n for n in state.present if n not in kin]
        effects = state.effects
        own = (state.reactions[kin] - effects[kin][:, kin].sum(axis=1)).sum(axis=0)
        felt, caused = effects[kin].sum(axis=0)[others], effects[others][:, kin].sum(axis=1)
        direct, *loops = state.graph.integrate(np.abs(own), *np.abs(felt), *np.abs(caused))
        felt, caused = np.reshape(loops, (2, -1))
        total = state.totals[kin].sum()
        return float(direct / total + np.sqrt(felt / total * caused / state.totals[others]).sum())

    def _lag_warnings(
        self, state: Snapshot, places: Mapping[int, NDArray], importance: NDArray
    ) -> Iterator[MeshWarning]:
        rate = self._lag / state.t
        finding = (
            f"By t = {state.t:.4g}, {{name}} may be off by {{amount}}: its front or pattern near "
            "{place} is too fine for the mesh, which misjudges how fast it moves and spreads."
        )
        for row in state.present:
            turnovers = _motion(state, row) * state.t
            turnovers = min(turnovers, _TURNOVERS) if self._forgetting[row] > 1 else turnovers
            if self.model.equations.time_dependent:  # nor does its pace stand for the whole run
                turnovers = min(turnovers, 1 + self._travelled[row])
            error = rate * turnovers
            if self.model.model.species[row].is_crowded and not self._amplified[row]:
                error = min(error, _width_of_shocks(state, row))
            yield state.warning("lag", row, error * importance[row], places[row], finding)

    def _bias_warnings(
        self, state: Snapshot, places: Mapping[int, NDArray], importance: NDArray
    ) -> Iterator[MeshWarning]:
        finding = (
            "The total of {name} may be off by {amount}: it grows or dies at a rate that is a "
            "small difference of gains and losses, which the mesh misjudges near {place}."
        )
        for row in state.present:
            error = np.expm1(min(self._bias[row], 500)) * importance[row]
            yield state.warning("bias", row, float(error), places[row], finding)

    def memory(self) -> dict[str, Any]:
        """What a resumed run needs to know."""
        arrays = np.array([self._bias, self._greatest, self._forgetting]).tolist()
        return {"clock": [self._sampled, self._lag], "species": arrays, "doubts": self._warnings}

    def restore(self, memory: Mapping[str, Any]) -> None:
        self._sampled, self._lag = memory["clock"]
        self._bias, self._greatest, self._forgetting = np.array(memory["species"], dtype=float)
        self._warnings = [MeshWarning(*entry) for entry in memory["doubts"]]


def _motion(state: Snapshot, row: int) -> float:
    """The rate at which a species changes, other than by growing in place, over its total."""
    change, total = state.change[row], state.totals[row]
    growth, whole = state.graph.integrate(change, np.abs(change)) / total
    return min(whole, state.graph.integrate(np.abs(change - growth * state.x[row]))[0] / total)


def _width_of_shocks(state: Snapshot, row: int) -> float:
    """The end of a queue moves as conservation says, so the mesh errs only in smearing it."""
    graph, transport = state.graph, state.transport[row]
    bends = np.abs(graph.laplacian(transport.rises))
    smeared = transport.numerical_diffusion
    share = smeared / (smeared + transport.diffusion + 1e-300)
    slope, bend, false = graph.integrate(graph.magnitude(transport.rises), bends, share * bends)
    return float((slope / bend) ** 2 * false / state.totals[row]) if bend else 0.0
