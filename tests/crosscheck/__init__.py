"""Compares fempop with an independent solver, and with itself, on generated scenarios.

docs/cross-check.md describes the method. Run `python -m tests.crosscheck --help`.
"""
