"""What happens: over time, at rest, or in a cycle."""
