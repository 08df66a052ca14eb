"""Models that are the same everywhere: their equilibria, and how waves grow on those."""
