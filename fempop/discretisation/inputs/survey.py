"""What a function of position does between the nodes of each cell or facet."""

from mpi4py import MPI

import numpy as np

from fempop.arrays import Floats, Indices, Mask
from fempop.discretisation.inputs.environment import Environment, Parameters
from fempop.discretisation.spaces.support import Support
from fempop.domain.integration.integrand import Symbols
from fempop.domain.integration.pieces import Pieces, least, most
from fempop.domain.integration.quadrature import Integrals, integrate
from fempop.domain.parts import WITHIN
from fempop.expressions.tree import Expr
from fempop.model.model import AXES
from fempop.parallel import anywhere, reduce

_ROUGH = 0.03
"""Nodes that miss a cell's mean by this share of the function's range begin to give way to its
integral. At twice this they have done so. Smoother data are more accurate as they are sampled."""
_NARROW = 0.02
"""A peak or a pit is narrow if its integral is below this share of its height over the whole."""
_UNBALANCED = 5e-4
"""Nodes that miss this share of a narrow feature's total begin to give way likewise."""
_ROUND_OFF = 1e-12


class Survey:
    """It starts from what the nodes show, and `look` puts that right. All of it is collective."""

    def __init__(
        self,
        environment: Environment,
        expression: Expr,
        support: Support,
        t: float,
        parameters: Parameters,
        is_conductivity: bool = False,
    ) -> None:
        """A conductivity is judged against its size in each simplex, and not its whole range."""
        self._is_conductivity = is_conductivity
        self._expression, self._support, self._comm = expression, support, environment.space.comm
        functions = {n: f for n, f in environment.functions.items() if n in expression.names}
        arrays = environment.arrays_at(t, {*expression.names, *(AXES if functions else ())})
        corners = support.corners[:, : support.size]
        self._symbols = Symbols(
            {**environment.constants, **parameters, "t": t, WITHIN: 1.0},
            {name: values[corners] for name, values in arrays.items() if name not in functions},
            functions,
        )
        at_sites = environment.evaluate(expression, t, parameters=parameters)
        nodal = np.broadcast_to(at_sites, support.sites.dofs.shape)[support.corners]
        self._is_open = np.isfinite(nodal).all(axis=1)
        """Marks the simplices still to be looked at. A `Validator` reports any NaN."""
        self.nodal = np.where(self._is_open[:, None], nodal, 0)
        self.moments = self.nodal @ support.reference.moments
        """The mean of the function times each barycentric coordinate."""
        self.least, self.greatest = least(self.nodal), most(self.nodal)
        self.errors, self._is_crossed = np.zeros(len(nodal)), support.crossed(expression.names)
        self._is_abrupt = self._is_crossed
        """Marks the simplices in which it may jump, or be as far from a plane as if it did."""
        self._bottom, self._top = self.least.copy(), self.greatest.copy()
        self._spread = most(support.around((self._top - self._bottom)[:, None])[support.corners])
        """How much the nodes' values differ within the simplices nearby."""
        self._measure()

    def _measure(self) -> None:
        ends = [self.greatest.max(initial=-np.inf), -self.least.min(initial=np.inf)]
        self.highest, self.lowest = reduce(self._comm, ends, MPI.MAX) * [1, -1]
        self.scale = max(self.highest, -self.lowest, 0.0)

    @property
    def _allowed(self) -> Floats:
        sizes = np.maximum(self.greatest, -self.least)
        return _ROUGH * np.where(self._is_conductivity, sizes, self.highest - self.lowest)

    def screen(self) -> tuple[Mask, Mask]:
        """By bounds: where it may not be a plane, and where the nodes may miss much of it."""
        whole = Pieces.whole(np.arange(len(self.nodal)), self._support.size)
        low, high, bend = self._symbols.bounds(self._expression, whole)
        self._is_abrupt = self._is_crossed | (bend >= high - low)
        bend, floor = np.where(np.isnan(bend), np.inf, bend), _ROUND_OFF * self.scale
        beyond = np.fmin(np.maximum(high - self._top, self._bottom - low), bend)
        is_uneven = (bend > floor) | self._is_crossed
        may_hide = (bend > self._allowed) | (beyond > self._spread + floor)
        return is_uneven, is_uneven & (may_hide | self._is_crossed)

    def look(self, chosen: Mask) -> None:
        """Integrate it over these simplices."""
        rows = np.flatnonzero(chosen & self._is_open)
        if anywhere(self._comm, len(rows)):
            found = self.integrals(rows)
            self.moments[rows], self.errors[rows] = found.moments, found.errors
            self.least[rows], self.greatest[rows] = found.least, found.greatest
            self._is_open[rows] = False
            self._measure()

    def imbalance(self, is_uneven: Mask) -> float:
        """From 0 where the nodes give the total of a narrow feature, to 1 where they do not.

        The errors of sampling it cancel on even cells, but not on those graded toward it.
        """
        sizes, means = self._support.sizes, self.moments.sum(axis=1)
        bulks = reduce(self._comm, [sizes @ (means - self.lowest), sizes @ (self.highest - means)])
        if not 0 < bulks.min() < _NARROW * bulks.sum():
            return 0.0
        self.look(is_uneven)
        missed = abs(reduce(self._comm, sizes @ self.missed.mean(axis=1)))
        return float(np.clip(missed / (_UNBALANCED * bulks.min()) - 1, 0, 1))

    def integrals(self, rows: Indices, frames: Floats | None = None) -> Integrals:
        """Over these simplices, or the parts of them that have these barycentric corners."""
        expression, support = self._expression, self._support
        pieces = support.pieces(rows, expression.names, frames)
        symbols, sizes = self._symbols.among(rows), support.sizes[rows]
        others = support.sizes * (np.bincount(rows, minlength=len(self.nodal)) == 0)
        means = self.moments.sum(axis=1)
        bulks = [others @ (means - self.lowest), others @ (self.highest - means)]
        bulk = float(np.nan_to_num(reduce(self._comm, bulks).min(), posinf=0, neginf=0))
        return integrate(expression, symbols, pieces, sizes, self._comm, self.scale, bulk)

    @property
    def missed(self) -> Floats:
        """What the nodes miss of it, as a value at each corner whose mean is that of the rest."""
        return self._support.size * (self.moments - self.nodal @ self._support.reference.moments)

    @property
    def excess(self) -> Floats:
        """How far it goes beyond the values at the nodes, less what a smooth function might."""
        beyond = np.maximum(self.greatest - self._top, self._bottom - self.least)
        return np.maximum(beyond - self._spread - _ROUND_OFF * self.scale, 0) * ~self._is_crossed

    @property
    def roughness(self) -> Floats:
        """From 0 where the nodes tell what it is, to 1 where they do not, with no jump between."""
        floor = _ROUND_OFF * self.scale + np.finfo(float).tiny
        deviation = most(np.abs(self.missed)) / (self._allowed + floor)
        found = np.maximum(deviation - 1, self.excess / (self._spread + floor)).clip(0, 1)
        return np.where(self._is_crossed, 1, found)

    def corrected(self, rows: Indices) -> Floats:
        """Values at these simplices' nodes that have its integral, and stay within its bounds.

        They are the nodes' own, with what those miss shared out among them, so a plane is left as
        it is and a narrow peak keeps its centre of mass. Where that would overshoot, they lean
        toward its weighted means, which cannot. Where it is abrupt they are those means, which
        change smoothly as it moves.
        """
        size, nodes = self._support.size, self._support.reference.nodes
        missed, safe = self.missed[rows], size * self.moments[rows] @ nodes.T
        if len(nodes) > size:  # above degree 1 nothing is lumped, so this is a projection
            missed = (size + 1) * missed - missed.sum(axis=1, keepdims=True)
        step = (self.nodal[rows] + missed @ nodes.T - safe) * ~self._is_abrupt[rows, None]
        bottom, top = self.least[rows, None], self.greatest[rows, None]
        with np.errstate(all="ignore"):
            room = np.where(step == 0, 1, (np.where(step > 0, top, bottom) - safe) / step)
        return (safe + least(room).clip(0, 1)[:, None] * step).clip(bottom, top)
