import numpy as np
import pytest
import scipy.linalg
from shortcuts import one

import fempop

NETWORK = {"shape": "patches", "count": 5, "links": [[0, 3, 2], [3, 1], [1, 0, 0.5], [1, 2, 3]]}


@pytest.mark.parametrize("term", ["diffusion", "motility"])
def test_a_weighted_network_follows_its_matrix_exponential(term):
    weights = np.zeros((5, 5))
    for i, j, *weight in NETWORK["links"]:
        weights[i, j] = weights[j, i] = (weight or [1])[0]
    rates, growth, start = np.array([1, 2, 0.5, 0.1, 3]), [0.1, -1, 0, 2, 0.3], [1, 0, 0, 2, 3]
    if term == "diffusion":  # a link has the mean of its ends' diffusion
        weights *= (rates + rates[:, None]) / 2
    matrix = (weights - np.diag(weights.sum(axis=1))) * (
        rates if term == "motility" else 1
    ) + np.diag(growth)
    scenario = one(
        NETWORK,
        start,
        parameters={"m": list(rates), "r": growth},
        reaction="r*u",
        time={"rtol": 1e-8},
        **{term: "m"},
    )
    entry = fempop.run(scenario).summary["species"]["u"]
    assert entry["patches"] == pytest.approx(scipy.linalg.expm(matrix) @ start, rel=1e-5)
    assert entry["total"] == pytest.approx(sum(entry["patches"]))


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (
            {"fields": {"U": {"average": "u", "radius": 1}}},
            "fields.U.average: has no meaning on patches",
        ),
        ({"velocity": ["1"]}, "velocity: has no meaning on patches"),
        ({"boundary": {"all": {"u": {"robin": 1}}}}, "patches have no boundary"),
        ({"initial": [1, 2]}, "a list of 5 numbers"),
        ({"domain": {**NETWORK, "links": [[0, 5]]}}, "two of the patches 0 to 4"),
        ({"domain": {**NETWORK, "links": [[0, 1], [1, 0]]}}, "listed twice"),
    ],
)
def test_what_has_no_meaning_is_refused(tables, message):
    with pytest.raises(fempop.InputError, match=message):
        fempop.run(one(**{"domain": NETWORK, **tables}))
