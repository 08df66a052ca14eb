"""Solutions that repeat: with the seasons, as cycles, or as travelling patterns."""
