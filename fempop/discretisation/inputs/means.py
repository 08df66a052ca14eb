"""The values that stand for a function of position at the nodes, so that its integrals are true."""

import itertools
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fempop.arrays import Floats, Indices
from fempop.discretisation.inputs.environment import UNCHANGED, Environment, Parameters
from fempop.discretisation.inputs.moving import stays_smooth
from fempop.discretisation.inputs.survey import Survey
from fempop.discretisation.spaces.support import Support
from fempop.domain.integration.quadrature import Integrals
from fempop.expressions.operations import HARMONIC_MEAN
from fempop.expressions.tree import ONE, Expr, call, number
from fempop.parallel import anywhere, reduce

_KEPT = 4
"""The means of one function that are kept: for the stages of a step, or a finite difference."""
_IMPASSABLE = 1e-14
"""In a harmonic mean, a function counts as zero below about this share of its greatest value."""
_INWARD = 1e-9
"""An edge is moved so far into its cell, so that a jump along it is seen from that side."""


class Correction(NamedTuple):
    """For the simplices in which a function's values at the nodes have been put right."""

    rows: Indices
    values: Floats
    """At each one's nodes."""
    gained: Floats
    """Its true mean, less that which the nodes would give."""
    missed: Floats
    """The mean of the peak or the pit whose shape they cannot show."""
    excess: Floats
    """The height of any peak, or the depth of any pit, that they did not show."""
    least: Floats
    greatest: Floats
    span: float
    """Its range over the whole support."""


class Mean(NamedTuple):
    at_sites: Floats
    """Those of its support."""
    nodal: Floats
    """Its samples there."""
    correction: Correction | None
    """None if the nodes tell what the function is, on all ranks."""


def mean(
    environment: Environment,
    mark: Expr,
    support: Support,
    t: float,
    parameters: Parameters = UNCHANGED,
) -> Mean:
    """Of a part of an expression that `Separation` has marked. Collective."""
    key, known = environment.version(mark, t, parameters), support.means.setdefault(mark, {})
    if key not in known:
        if len(known) >= _KEPT:
            del known[next(iter(known))]
        known[key] = _computed(environment, mark, support, t, parameters)
    return known[key]


def _computed(
    environment: Environment, mark: Expr, support: Support, t: float, parameters: Parameters
) -> Mean:
    (function,), comm = mark.args, environment.space.comm
    nodal = environment.evaluate(function, t, support.where, parameters)
    nodal = np.broadcast_to(nodal, support.sites.dofs[support.where].shape)
    if support.size == 1 or environment.has_noise(function):
        return Mean(nodal, nodal, None)
    if stays_smooth(environment, function, support, t, parameters):
        return Mean(nodal, nodal, None)
    is_harmonic = mark.op == HARMONIC_MEAN
    survey = Survey(environment, function, support, t, parameters, is_harmonic)
    is_uneven, is_suspect = survey.screen()
    # All cells are put right if any is, since sampling errors cancel only over the whole.
    weight = float(environment.separation.has_edges(function))
    survey.look(is_uneven if weight else is_suspect)
    weight = weight or float(reduce(comm, survey.roughness.max(initial=0), MPI.MAX))
    if weight < 1 and mark.op != HARMONIC_MEAN:
        weight = max(weight, survey.imbalance(is_uneven))
    if not weight:
        return Mean(nodal, nodal, None)
    survey.look(is_uneven)
    environment.keeps_integrating |= environment.depends_on_time(function)
    if is_harmonic:
        rows = np.flatnonzero(survey.roughness)
        inverse = Survey(environment, _resistance(function, survey), support, t, parameters)
        values, shares = survey.nodal.copy(), survey.roughness[rows, None]
        harmonic = _conductivities(inverse.integrals(rows), survey)[:, None]
        values[rows] = shares * harmonic + (1 - shares) * values[rows]
    else:
        rows, values = np.flatnonzero(is_uneven), survey.nodal.copy()
        values[rows] = weight * survey.corrected(rows) + (1 - weight) * values[rows]
    touched = np.bincount(rows, minlength=len(values))[:, None]
    is_touched = support.around(touched) > 0
    with np.errstate(divide="ignore"):
        around = 1 / support.around(1 / (values + 0.0)) if is_harmonic else support.around(values)
    error, whole = reduce(comm, support.sizes @ np.c_[survey.errors, np.abs(survey.moments).sum(1)])
    missed, means = survey.missed[rows], survey.moments[rows].sum(axis=1)
    uneven = np.minimum(means - survey.least[rows], survey.greatest[rows] - means).clip(0)
    environment.quadrature_error = max(environment.quadrature_error, error / (whole or 1))
    return Mean(
        np.where(is_touched[support.where], around[support.where], nodal),
        nodal,
        Correction(
            rows,
            values[rows],
            missed.mean(axis=1),
            np.minimum(np.abs(missed).mean(axis=1), uneven),
            survey.excess[rows],
            survey.least[rows],
            survey.greatest[rows],
            survey.highest - survey.lowest,
        ),
    )


def along_edges(
    environment: Environment, function: Expr, t: float, parameters: Parameters
) -> Floats:
    """A conductivity along each edge of each cell: what a thin barrier across it would let by."""
    support = environment.cells
    edges = np.array(list(itertools.combinations(range(support.size), 2)))
    nodal = environment.evaluate(function, t, parameters=parameters)
    nodal = np.broadcast_to(nodal, support.sites.dofs.shape)
    values = nodal[support.corners[:, edges]].mean(axis=2)
    if environment.has_noise(function) or stays_smooth(
        environment, function, support, t, parameters
    ):
        return values
    survey = Survey(environment, function, support, t, parameters, is_conductivity=True)
    survey.look(survey.screen()[1])
    if anywhere(environment.space.comm, len(rows := np.flatnonzero(survey.roughness))):
        frames = (1 - _INWARD) * np.eye(support.size)[edges] + _INWARD / support.size
        inverse = Survey(environment, _resistance(function, survey), support, t, parameters)
        found = inverse.integrals(np.repeat(rows, len(edges)), np.tile(frames, (len(rows), 1, 1)))
        harmonic = _conductivities(found, survey).reshape(len(rows), len(edges))
        shares = survey.roughness[rows, None]
        values[rows] = shares * harmonic + (1 - shares) * values[rows]
    return values


def _conductivities(resistances: Integrals, survey: Survey) -> Floats:
    """What cannot be crossed lets nothing by, since growth would multiply the least leak."""
    is_open = resistances.greatest * _IMPASSABLE * survey.scale < 1 / 2
    return _sign(survey) * is_open / resistances.moments.sum(axis=1)


def _sign(survey: Survey) -> float:
    """A factor of a conductivity may be negative throughout."""
    return 1.0 if survey.highest + survey.lowest >= 0 else -1.0


def _resistance(function: Expr, survey: Survey) -> Expr:
    floor = number(_IMPASSABLE * (survey.scale or 1))
    return ONE / call("max", number(_sign(survey)) * function, floor)
