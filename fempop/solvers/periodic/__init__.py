"""The map over one period, its derivative, and the Krylov methods that work with them."""
