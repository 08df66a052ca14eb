"""Result folders: writing them under MPI, and reading them with no need of DOLFINx."""
