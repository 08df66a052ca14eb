"""Carries a state and its tangents along a timeline, on steps that can be taken again.

Newton's method on a period and the search of a fit both need a map that is smooth, and its exact
derivative. TS gives neither, since it chooses its steps afresh and hides its stages.
"""
