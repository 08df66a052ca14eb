"""Estimates, at little cost, of whether the mesh resolves a model and its state."""

import fempop.runtime  # noqa: F401
