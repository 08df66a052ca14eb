"""Kernel averages on any mesh, by FFT on a regular grid."""
