"""How states change with a parameter: branches, their bifurcations, and folds."""
