"""The switching model of Cantrell, Cosner and Yu."""

import numpy as np
from numpy.polynomial import Polynomial, chebyshev
from scipy import optimize, special

from . import Derived

# The kinetics of the default parameters, linearised at zero.
_AT_ZERO = np.array([[5 - 6, 3], [6, 4 - 3]])


def _growth(laplacian):
    """Both species share the boundary condition, and so the first eigenfunction of −Δ."""
    return np.linalg.eigvals(_AT_ZERO - laplacian * np.diag([0.1, 0.4])).real.max()


def persistence():
    robin = optimize.brentq(lambda k: k * np.tan(k / 2) - 2, 0, 3) ** 2
    laplacians = {
        "Neumann": {"interval": 0, "square": 0, "disk": 0},
        "Dirichlet": {
            "interval": np.pi**2,
            "square": 2 * np.pi**2,
            "disk": special.jn_zeros(0, 1)[0] ** 2,
        },
        "Robin": {"interval": robin, "square": 2 * robin},
    }
    for condition, shapes in laplacians.items():
        for shape, value in shapes.items():
            label = f"Principal eigenvalue: {condition}, {shape}"
            yield Derived(label, "closed form", _growth(value), 1e-9)
    critical = optimize.brentq(_growth, 0, 100)
    for axes, shape in enumerate(("interval", "square"), 1):
        side = np.pi * np.sqrt(axes / critical)
        yield Derived(f"Smallest {shape} that persists", "closed form", side, 1e-9)


def dirichlet(degree=20):
    """Newton's method on the interior Chebyshev points of the unit square."""
    points, identity = chebyshev.chebpts2(degree + 1), np.eye(degree + 1)
    series = np.linalg.inv(chebyshev.chebvander(points, degree))[:, 1:-1]
    second = chebyshev.chebval(points[1:-1], chebyshev.chebder(series, 2, scl=2)).T
    weights = chebyshev.chebval(1, chebyshev.chebint(series, lbnd=-1, scl=0.5))
    laplacian = np.kron(second, identity[2:, 2:]) + np.kron(identity[2:, 2:], second)
    linear = np.kron(np.diag([0.05, 0.2]), laplacian) + np.kron(_AT_ZERO, np.eye(len(laplacian)))
    crowding = np.kron([[1, 0.5], [0.8, 1.2]], np.eye(len(laplacian)))
    state = np.full(len(linear), 3.0)
    for _ in range(10):
        jacobian = linear - np.diag(crowding @ state) - state[:, None] * crowding
        state -= np.linalg.solve(jacobian, linear @ state - state * (crowding @ state))
    for name, values in zip("uv", state.reshape(2, -1), strict=True):
        yield Derived(
            f"Steady mean of {name}", "spectral", np.kron(weights, weights) @ values, 2e-8
        )
    yield Derived("Leading eigenvalue", "spectral", np.linalg.eigvals(jacobian).real.max(), 2e-7)


def _balance(alpha, beta):
    """With v = k u, the first equation gives u. The second is then this cubic in k."""
    k = Polynomial([0, 1])
    return (1 - alpha + beta * k) * k * (2.5 + k) - (alpha + (1 - beta) * k) * (1 + 3 * k)


def cusp():
    kinds = []
    for number, k in enumerate(sorted(_balance(0.02, 0.03).roots().real, reverse=True), 1):
        u = (1 - 0.02 + 0.03 * k) / (1 + 3 * k)
        v = k * u
        yield Derived(f"Equilibrium {number}: u", "closed form", u, 1e-6)
        yield Derived(f"Equilibrium {number}: v", "closed form", v, 1e-6)
        jacobian = [[0.98 - 2 * u - 3 * v, 0.03 - 3 * u], [0.02 - 2.5 * v, 0.97 - 2.5 * u - 2 * v]]
        rates = np.linalg.eigvals(jacobian)
        assert np.isreal(rates).all()
        kinds.append(("unstable node", "saddle", "stable node")[np.sum(rates.real < 0)])
    yield Derived("Positive equilibria", "closed form", ", ".join(kinds))
    triple_root = optimize.fsolve(
        lambda z: [_balance(*z[:2]).deriv(n)(z[2]) for n in range(3)], [0.2, 0.3, 1]
    )
    for name, value in zip(("alpha", "beta"), triple_root, strict=False):
        yield Derived(f"The cusp's {name}", "closed form", value, 1e-6)


DERIVATIONS = {"persistence": persistence, "dirichlet": dirichlet, "cusp": cusp}
