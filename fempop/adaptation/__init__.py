"""Meshes that follow a solution, and the estimate of an error from a sequence of them.

The `indicator` only chooses where cells go. The evidence for an answer is the `estimate`.
"""

import fempop.runtime  # noqa: F401
