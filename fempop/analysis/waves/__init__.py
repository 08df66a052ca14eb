"""Fronts on an endless line, and the speeds of invaders."""
