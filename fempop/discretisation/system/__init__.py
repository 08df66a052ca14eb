"""The equations M x' + R(t, x) = 0 of all the unknowns together, and their Jacobian."""
