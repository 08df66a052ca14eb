"""An iterative solver for many right-hand sides, which keeps its search directions between them.

A kernel differs from its sparse approximation in some hundreds of smooth modes. Near an eigenvalue
GMRES needs an iteration for each of them, and would need it again in every solve.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from fempop.solvers.eigen.pencil import Pencil

type _Map = Callable[[NDArray], NDArray]

# More directions cost more to project out than they save.
_MOST_KEPT = 400
# They and their images then take about 1 GB on a rank.
_MOST_NUMBERS = 60_000_000
# With fewer directions it would be a restarted method that stalls.
_FEWEST_KEPT = 30
# When full, it keeps this share, and so has room to go on.
_RETAINED = 0.75
# A vector that shrinks below this share in orthogonalisation has lost digits, and gets another
# pass.
_CANCELLED = 0.01


class Recycler:
    """The generalised conjugate residual method. Its directions map to orthonormal images."""

    def __init__(self, pencil: Pencil, multiply: _Map, inverse: _Map, dtype: np.dtype) -> None:
        self._pencil, self._multiply, self._inverse = pencil, multiply, inverse
        share = pencil.pattern.total / pencil.comm.size * dtype.itemsize / np.dtype(float).itemsize
        room = int(np.clip(_MOST_NUMBERS / share, _FEWEST_KEPT, _MOST_KEPT))
        self._directions, self._images = np.empty((2, room, pencil.pattern.size), dtype=dtype)
        self._count = 0

    def _along_images(self, v: NDArray) -> NDArray:
        return self._pencil.total((self._images[: self._count] @ v.conj()).conj())

    def solve(self, b: NDArray, rtol: float, iterations: int) -> NDArray:
        pencil, part = self._pencil, self._along_images(b)
        x = part @ self._directions[: self._count]
        residual, wanted = b - part @ self._images[: self._count], rtol * pencil.norm(b)
        for _ in range(iterations):
            if not pencil.norm(residual) > wanted:
                break
            if self._count == len(self._images):  # the oldest hold the hardest modes, and stay
                self._count = int(_RETAINED * self._count)
            direction = self._inverse(residual)
            image = self._multiply(direction)
            for _ in range(2):
                before, part = pencil.norm(image), self._along_images(image)
                image = image - part @ self._images[: self._count]
                direction = direction - part @ self._directions[: self._count]
                if (size := pencil.norm(image)) > before * _CANCELLED:
                    break
            if not 0 < size < np.inf:
                break
            image, direction = image / size, direction / size
            self._images[self._count], self._directions[self._count] = image, direction
            self._count += 1
            step = pencil.total(np.vdot(image, residual))
            x, residual = x + step * direction, residual - step * image
        return x
