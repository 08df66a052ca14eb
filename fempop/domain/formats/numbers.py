"""Long runs of numbers in text."""

import warnings

import numpy as np

from fempop.arrays import Floats
from fempop.domain.formats import BadFile


def read_numbers(text: str) -> Floats:
    """All the numbers in `text`, which holds nothing else but white space."""
    if not text or text.isspace():
        return np.empty(0)
    try:
        with warnings.catch_warnings(action="error"):  # older NumPy only warns, and stops early
            return np.fromstring(text, sep=" ")
    except (ValueError, DeprecationWarning):
        pass
    numbers = []
    for word in text.replace("−", "-").split():
        try:
            numbers.append(float(word))
        except ValueError:
            cure = "Write decimals with a point." if "," in word else "Correct or export it again."
            raise BadFile(f"found {word[:30]!r} where a number should be. {cure}") from None
    return np.array(numbers)
