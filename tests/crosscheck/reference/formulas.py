"""Evaluates a scenario's expressions as Python, which is safe because the tests wrote them."""

import functools

import numpy as np

_FUNCTIONS = ("abs", "sqrt", "exp", "log", "sin", "cos", "tanh", "hypot", "where", "mod", "pi")
_GLOBALS = {"__builtins__": {}, **{name: getattr(np, name) for name in _FUNCTIONS}}


@functools.cache
def _compiled(formula):
    """`and` works on arrays if each side of it is in brackets."""
    return compile(str(formula).replace("^", "**").replace(" and ", " & "), "<formula>", "eval")


def evaluate(formula, names):
    return 1.0 * eval(_compiled(formula), _GLOBALS, names)


def names_in(formula):
    return set(_compiled(formula).co_names) - set(_GLOBALS)


def constants_of(tables):
    """The parameters that are one number. Each may use those before it."""
    constants = {}
    for name, formula in tables.get("parameters", {}).items():
        if not isinstance(formula, dict) and names_in(formula) <= constants.keys():
            constants[name] = evaluate(formula, constants)
    return constants
