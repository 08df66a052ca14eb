"""Domains: shapes, mesh files, outlines and patch networks, as DOLFINx meshes with names."""

import fempop.runtime  # noqa: F401
