"""The search for all the steady states of a model."""
