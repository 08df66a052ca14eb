"""Text to expression tree, by recursive descent."""

import functools
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from fempop.errors import InputError, suggest
from fempop.expressions.operations import CONSTANTS, NOISE, OPERATIONS, SHORTHANDS
from fempop.expressions.tree import ONE, ZERO, Expr, call, number, symbol

DEPTH = 100

# As pasted from a paper. Each stands for one character, so that positions stay true.
_TYPESET = str.maketrans("−–—‐‑×·⋅∙∗÷∕⁄", "-----*****///")
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_LOWERED = str.maketrans(_RAISED + "⁻", "0123456789-")
_SYNONYMS = {"**": "^", "≤": "<=", "≥": ">=", "≠": "!=", "&": "and", "|": "or"}
NAME = re.compile(rf"[^\W\d{_RAISED}][^\W{_RAISED}]*")
_TOKEN = re.compile(
    rf"(?P<space>[\s\u200b\ufeff]+)|(?P<raised>⁻?[{_RAISED}]+)"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})|(?P<sign>\*\*|[<>=!]=|[-+*/^(),<>≤≥≠&|])"
)
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_FUNCTIONS = {
    **{name: op.arity for name, op in OPERATIONS.items() if name[0].isalpha() and name != "neg"},
    **{name: arity for name, (arity, _) in SHORTHANDS.items()},
}
KEYWORDS = ("and", "or", "not")

_DELAYS = (
    "delays are not supported. To approximate a delay T in {u}, add a chain of n stages, with the "
    'reactions "({u} - s1)*n/T", "(s1 - s2)*n/T" and so on, and use the last one here. '
    "Its lag has the mean T and the deviation T/sqrt(n)."
)


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def canonical(name: str) -> str:
    """One spelling for names that look alike, such as ϵ and ε, or u₁ and u1."""
    return unicodedata.normalize("NFKC", name)


def parse(text: str, names: Iterable[str], stream: str | None = None, depth: int = DEPTH) -> Expr:
    """Parse `text`, which may use `names`. Errors point at the place.

    Noise is allowed if there is a `stream`. Each call of it becomes a symbol named
    "normal <stream> <count>" or "uniform <stream> <count>", which stands for a standard variate.

    >>> parse("2*u^2", ["u"])
    *(2.0, ^(u, 2.0))
    """
    parser = _Parser(text, {canonical(name): name for name in names}, stream, depth)
    try:
        return parser.whole()
    except RecursionError:
        raise InputError("the expression is nested too deeply. Split it into [terms].") from None


class _Parser:
    def __init__(self, text: str, names: Mapping[str, str], stream: str | None, depth: int) -> None:
        self.text, self.names = unicodedata.normalize("NFC", text), names
        self.stream, self.draws = stream, 0
        self.limit, self.depth = depth, 0
        self.tokens = self._scan()[::-1]

    def _scan(self) -> list[_Token]:
        plain, tokens, position = self.text.translate(_TYPESET), [], 0
        while position < len(plain):
            match = _TOKEN.match(plain, position)
            if match is None:
                cure = {"=": " Compare with ==.", "%": " Use mod(a, b).", "[": " Group with ( )."}
                found = plain[position]
                raise self._error(f"{found!r} has no meaning here.{cure.get(found, '')}", position)
            kind, word = str(match.lastgroup), _SYNONYMS.get(match[0], match[0])
            if kind != "space":
                tokens.append(_Token("sign" if word in KEYWORDS else kind, word, position))
            position = match.end()
        return [*tokens, _Token("end", "", position)]

    def _error(self, message: str, position: int | None = None) -> InputError:
        position = self.tokens[-1].position if position is None else position
        start = max(0, position - 50)
        shown = "".join(c if c.isprintable() else " " for c in self.text[start : position + 30])
        return InputError(f"{message}\n    {shown}\n    {' ' * (position - start)}^")

    def _take(self, *signs: str) -> str | None:
        token = self.tokens[-1]
        return self.tokens.pop().text if token.kind == "sign" and token.text in signs else None

    def _unexpected(self, wanted: str) -> InputError:
        token = self.tokens[-1]
        if token.kind == "end":
            return self._error(f"the expression ends where {wanted} should come.")
        if wanted != "a value" and (token.kind in ("name", "number") or token.text == "("):
            return self._error(f"an operator is missing before '{token.text}'. Multiply with *.")
        cure = " Write decimals with a point." if token.text == "," else ""
        return self._error(f"found '{token.text}' where {wanted} should come.{cure}")

    def whole(self) -> Expr:
        result = self._either()
        if self.tokens[-1].kind != "end":
            raise self._unexpected("an operator")
        return result

    def _nested(self, rule: Callable[[], Expr]) -> Expr:
        self.depth += 1
        if self.depth > self.limit:
            raise self._error(
                f"the expression is nested more than {self.limit} deep. "
                "Split it into [terms], or raise limits.expression_depth."
            )
        result = rule()
        self.depth -= 1
        return result

    def _either(self) -> Expr:
        result = self._both()
        while self._take("or"):
            result = call("max", call("!=", result, ZERO), call("!=", self._both(), ZERO))
        return result

    def _both(self) -> Expr:
        result = self._comparison()
        while self._take("and"):
            result = call("!=", result, ZERO) * call("!=", self._comparison(), ZERO)
        return result

    def _comparison(self) -> Expr:
        if self._take("not"):
            return call("==", self._nested(self._comparison), ZERO)
        left, result = self._sum(), ONE
        while sign := self._take(*_COMPARISONS):  # a < x < b holds if both parts do
            right = self._sum()
            result, left = result * call(sign, left, right), right
        return left if result is ONE else result

    def _sum(self) -> Expr:
        result = self._product()
        while sign := self._take("+", "-"):
            result = call(sign, result, self._product())
        return result

    def _product(self) -> Expr:
        result = self._signed()
        while sign := self._take("*", "/"):
            result = call(sign, result, self._signed())
        return result

    def _signed(self) -> Expr:
        if sign := self._take("+", "-"):
            operand = self._nested(self._signed)
            return -operand if sign == "-" else operand
        result = self._atom()
        if self.tokens[-1].kind == "raised":
            result = call("^", result, self._number(self.tokens.pop()))
        return call("^", result, self._nested(self._signed)) if self._take("^") else result

    def _number(self, token: _Token) -> Expr:
        value = float(token.text.translate(_LOWERED))
        if math.isinf(value):
            raise self._error("this number is too large.", token.position)
        return number(value)

    def _atom(self) -> Expr:
        if self._take("("):
            result = self._nested(self._either)
            if not self._take(")"):
                raise self._unexpected("')'")
            return result
        if self.tokens[-1].kind not in ("number", "name"):
            raise self._unexpected("a value")
        token = self.tokens.pop()
        if token.kind == "number":
            return self._number(token)
        if self._take("("):
            return self._call(token)
        name = canonical(token.text)
        if name in self.names:
            return symbol(self.names[name])
        if name in CONSTANTS:
            return number(CONSTANTS[name])
        cure = f"Call it as {name}(…)." if name in _FUNCTIONS else None
        cure = cure or suggest(name, [*self.names.values(), "pi"])
        raise self._error(f"unknown name '{token.text}'. {cure}", token.position)

    def _is_delayed(self) -> bool:
        """Whether one of the arguments to come begins with `t -`."""
        depth, ahead = 0, ["(", *(token.text for token in reversed(self.tokens))]
        for before, text, after in zip(ahead, ahead[1:], ahead[2:], strict=False):
            if depth == 0 and before in "(," and (text, after) == ("t", "-"):
                return True
            if (depth := depth + (text == "(") - (text == ")")) < 0:
                break
        return False

    def _call(self, token: _Token) -> Expr:
        name = canonical(token.text)
        if name not in _FUNCTIONS and name not in NOISE:
            if name in self.names and self._is_delayed():
                raise self._error(_DELAYS.format(u=token.text), token.position)
            cure = f"To multiply, write {name}*(…)." if name in self.names else None
            cure = cure or suggest(name, [*_FUNCTIONS, *NOISE])
            raise self._error(f"unknown function '{token.text}'. {cure}", token.position)
        args = []
        if not self._take(")"):
            args.append(self._nested(self._either))
            while self._take(","):
                args.append(self._nested(self._either))
            if not self._take(")"):
                raise self._unexpected("')'")
        if name in ("min", "max") and len(args) > 2:
            return functools.reduce(functools.partial(call, name), args)
        if name in NOISE and not args:
            args = [ZERO, ONE]
        if len(args) != (arity := _FUNCTIONS.get(name, 2)):
            message = f"{name}() takes {arity} argument{'s' * (arity > 1)}, not {len(args)}."
            raise self._error(message, token.position)
        if name in NOISE:
            return self._noise(token, *args)
        return SHORTHANDS[name][1](*args) if name in SHORTHANDS else call(name, *args)

    def _noise(self, token: _Token, a: Expr, b: Expr) -> Expr:
        name = canonical(token.text)
        if self.stream is None:
            message = f"{name}() can be used only in [initial] and [parameters]."
            raise self._error(message, token.position)
        self.draws += 1
        variate = symbol(f"{name} {self.stream} {self.draws}")
        return a + (b if name == "normal" else b - a) * variate
