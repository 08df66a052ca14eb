"""Whether a steady state survives a disturbance or an invader, and where that changes."""
