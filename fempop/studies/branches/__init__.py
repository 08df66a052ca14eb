"""What states there are, and how they change with a parameter."""
