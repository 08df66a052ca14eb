"""Integrates a function of position over simplices, however narrow its features are."""
