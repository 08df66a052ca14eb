"""The finite-element space on a domain: its nodes, their numbers across ranks, and its cuts."""
