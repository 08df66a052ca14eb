"""A run together with its derivatives in the parameters, on one rank."""
