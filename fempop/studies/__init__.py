"""The questions that users ask. Each takes a scenario, and leaves a result folder."""

import fempop.runtime  # noqa: F401
