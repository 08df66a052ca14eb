"""The four studies on one grid, each giving named quantities with their scales."""

import numpy as np
from scipy.optimize import brentq

from .. import quantities
from ..quantities import Quantity
from . import NoAnswer
from .equations import Equations
from .evolution import Evolution
from .spectrum import block_spectra, merged

# A state whose densities change more slowly than this is steady. Rates are of order 1.
_STEADY = 1e-5
# A growth rate this near zero may be the sliding of a periodic pattern.
_NEUTRAL = 1e-4


def run(tables, cells):
    equations, found = Equations(tables, cells), {}
    times = tables["time"]["outputs"]
    evolution = Evolution(equations, max_step=times[-1] / 50)  # so that no season is stepped over
    for number, time in enumerate(times, 1):
        found |= _densities(
            equations, evolution.at(time), evolution.greatest, f" at output {number}"
        )
    return found


def steady(tables, cells):
    equations = Equations(tables, cells)
    return _densities(equations, *_rest(equations), "")


def stability(tables, cells, at="steady", invader=None, count=1):
    equations = Equations(_without(tables, invader), cells)
    state = _state(equations, at)
    spectra = block_spectra(equations, state)
    found = quantities.of_spectrum(merged(spectra), count)
    for row, rate in _invasion_rates(state, spectra).items():
        found[f"invasion rate of {equations.species[row]}"] = quantities.of_rate(rate)
    return found


def threshold(tables, cells, parameter, between, at="steady", invader=None):
    """The state must be the same throughout the bracket."""

    def equations_at(value):
        parameters = {**tables["parameters"], parameter: value}
        return Equations({**_without(tables, invader), "parameters": parameters}, cells)

    def growth(value):
        equations = equations_at(value)
        spectra = block_spectra(equations, state)
        if invader is not None:
            return _invasion_rates(state, spectra)[equations.species.index(invader)]
        values = merged(spectra)
        neutral = np.argsort(abs(values))[: equations.conserved_count()]
        return np.delete(values, neutral)[0].real

    state = _state(equations_at(between[0]), at)
    if abs(equations_at(between[1]).rates(0.0, state)).max() > _STEADY:
        raise NoAnswer("the state changes within the bracket")
    if growth(between[0]) * growth(between[1]) >= 0:
        raise NoAnswer("no root in the bracket")
    root = brentq(growth, *between, rtol=1e-6)
    return {"threshold": quantities.of_threshold(root, between)}


def _densities(equations, state, greatest, when):
    found = {}
    for name, values, peak in zip(equations.species, state, greatest, strict=True):
        mean = values @ equations.grid.shares
        scale = quantities.density_scale(abs(values) @ equations.grid.shares, peak)
        found[f"total of {name}{when}"] = Quantity(mean, scale)
        found[f"profile of {name}{when}"] = Quantity(values, scale, equations.grid.shares)
    return found


def _without(tables, invader):
    return tables if invader is None else {**tables, "initial": {**tables["initial"], invader: 0}}


def _state(equations, at):
    if at == "steady":
        return _rest(equations)[0]
    return equations.initial() if at == "initial" else np.zeros(equations.shape)


def _rest(equations):
    """A saddle is no answer: whether a solver stays on it depends on its round-off."""
    evolution = Evolution(equations)
    state = evolution.rest()
    died = (evolution.greatest > 0) & ~state.any(axis=1)
    if died.any() or np.ptp(state, axis=1).max() < _NEUTRAL:
        for members, values in block_spectra(equations, state):
            if evolution.greatest[members].any() and values[0].real > _NEUTRAL:
                raise NoAnswer("the steady state is a saddle")
    return state, evolution.greatest


def _invasion_rates(state, spectra):
    absent = [(members, values) for members, values in spectra if not state[members].any()]
    return {row: values[0].real for members, values in absent for row in members}
