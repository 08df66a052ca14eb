"""The arithmetic of scenarios: parsed into trees, and never evaluated as Python."""
