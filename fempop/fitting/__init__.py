"""Observations, their likelihood, and the search for the parameters that explain them best."""
