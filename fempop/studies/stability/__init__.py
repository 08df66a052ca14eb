"""Whether a state is stable, whether patterns form, and where either changes."""
