"""How fast a front or a pattern moves."""
