"""A model on a mesh: its weak forms, and the discrete equations M u' + R(t, u) = 0."""

import fempop.runtime  # noqa: F401
