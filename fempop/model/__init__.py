"""Models as descriptions. Nothing here imports DOLFINx."""
