"""The files of a result folder, and how they are read. Nothing here needs DOLFINx or MPI."""
