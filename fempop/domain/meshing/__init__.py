"""Making, reading, refining and distributing meshes."""
