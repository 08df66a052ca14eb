"""The terms of the equations: their weak forms, and how each is computed."""
