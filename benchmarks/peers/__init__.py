"""The tools that fempop is measured against. Each is a script that does not import fempop."""
