"""Random choices that are the same on every machine and in every version of Python."""

import random


def rounded(value):
    """Three digits read well, and hide differences between mathematical libraries."""
    return float(f"{value:.3g}")


class Dice:
    def __init__(self, seed):
        self._random = random.Random(seed).random  # the one method whose stream is guaranteed

    def chance(self, probability):
        return self._random() < probability

    def between(self, low, high):
        return rounded(low + (high - low) * self._random())

    def logarithmic(self, low, high):
        return rounded(low * (high / low) ** self._random())

    def pick(self, options):
        """From a sequence, or from a mapping of options to whole-number weights."""
        if isinstance(options, dict):
            options = [option for option, weight in options.items() for _ in range(weight)]
        return options[int(len(options) * self._random())]
