"""Time stepping, steady states and eigenvalues, by PETSc and SLEPc."""

import fempop.runtime  # noqa: F401
