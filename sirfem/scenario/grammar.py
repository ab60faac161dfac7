"""Formulas as text: a small arithmetic grammar, which is parsed here and never handed to Python.

sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = ("+" | "-") signed | atom [("^" | "**") signed]
atom    = number | name | name "[" group "]" | name "(" sum {"," sum} ")" | "(" sum ")"
"""

import math
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from sirfem.base.errors import InputError, unknown_name

LONGEST = 1000
"""Characters in a formula."""
DEEPEST = 50
"""Operations, or brackets, within one another."""

NAME = re.compile(r"[^\W\d]\w*")
OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negative": operator.neg,
}
_OF_NUMBERS: dict[str, Callable[..., Any]] = {
    **OPERATORS,
    **{name: getattr(math, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")},
    "abs": abs,
    "min": min,
    "max": max,
    "quotient": lambda a, b: a / b if b else 0.0,
}
FUNCTIONS = dict.fromkeys(("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "laplacian"), 1)
"""How many arguments each takes."""
FUNCTIONS |= dict.fromkeys(("min", "max", "quotient", "convolve"), 2)
FUNCTIONS |= {"delayed": 2, "commuting": 3, "mix": 2}

_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|\[[^\[\]]+\]|\*\*|\S")
_YEAR, _MONTH = r"(1[89]|2[01])\d\d", r"(0?[1-9]|1[0-2])"
# 1/2000 and 2000/12 are sums that people do write. Nobody writes a sum with 04 in it.
_DATE = re.compile(
    rf"(?<![\w.])(?<![\d.][eE][-+])({_YEAR}-{_MONTH}(-\d\d?)?|{_YEAR}/{_MONTH}/\d\d?|{_MONTH}-{_YEAR}"
    rf"|\d\d?(?P<mark>[-/])\d\d?(?P=mark){_YEAR}|\d+ ?[-/] ?0\d([-/]\d+)?|0\d[-/]\d+([-/]\d+)?)(?![\w.])"
)
_TYPESET = str.maketrans("−×·", "-**")


@dataclass(frozen=True)
class Call:
    """An operator or a function, with its arguments."""

    name: str
    arguments: tuple["Tree", ...]
    depth: int


Tree: TypeAlias = float | str | Call
"""A number, a name or a call."""


@dataclass(frozen=True)
class Formula:
    """Text with a name in it, and its meaning."""

    text: str
    tree: Tree


class _Token(NamedTuple):
    text: str
    position: int


def parse(text: str) -> Tree:
    """The meaning of a formula. Parts that hold no names are worked out, so "1/7" gives a number."""
    if len(text) > LONGEST:
        raise InputError(
            f"The formula has {len(text):,} characters, and the limit is {LONGEST:,}. "
            "Give parts of it names under [parameters]."
        )
    if date := _DATE.search(re.sub(r"\[[^\[\]]+\]", "", text).translate(_TYPESET)):
        raise InputError(
            f"{date[0]} looks like a date, and is not taken for arithmetic. A formula holds no dates: give the "
            "days since run.start_date. If it is arithmetic, put spaces round the signs and drop leading zeros."
        )
    parser = _Parser(text)
    tree = parser.sum(0)
    parser.expect("", "an operator such as * or +")
    return tree


class _Parser:
    def __init__(self, text: str) -> None:
        tokens = [_Token(found[0], found.start()) for found in _TOKEN.finditer(text.translate(_TYPESET))]
        self._ahead = [_Token("", len(text)), *reversed(tokens)]

    def sum(self, depth: int) -> Tree:
        tree = self._product(depth)
        while sign := self._take("+", "-"):
            tree = _call(sign, tree, self._product(depth))
        return tree

    def expect(self, text: str, wanted: str) -> None:
        if self._ahead[-1].text != text:
            raise self._unexpected(wanted)
        self._ahead.pop()

    def _product(self, depth: int) -> Tree:
        tree = self._signed(depth)
        while sign := self._take("*", "/"):
            tree = _call(sign, tree, self._signed(depth))
        return tree

    def _signed(self, depth: int) -> Tree:
        _require_shallow(depth)
        if sign := self._take("+", "-"):
            operand = self._signed(depth + 1)
            return operand if sign == "+" else _call("negative", operand)
        base = self._atom(depth)
        return _call("^", base, self._signed(depth + 1)) if self._take("^", "**") else base

    def _atom(self, depth: int) -> Tree:
        text = self._ahead[-1].text
        if self._take("("):
            tree = self.sum(depth + 1)
            self.expect(")", "a closing bracket")
            return tree
        if _NUMBER.fullmatch(text):
            self._ahead.pop()
            return _finite(float(text), text)
        if not NAME.fullmatch(text):
            raise self._unexpected("a number or a name")
        self._ahead.pop()
        if (group := self._ahead[-1].text).startswith("[") and group.endswith("]"):
            return text + self._ahead.pop().text
        if not self._take("("):
            return math.pi if text == "pi" else text
        if text not in FUNCTIONS:
            raise unknown_name("function", text, FUNCTIONS)
        arguments = [self.sum(depth + 1)]
        while self._take(","):
            arguments.append(self.sum(depth + 1))
        self.expect(")", "a closing bracket")
        if text == "commuting":
            if len(arguments) not in (3, 4):
                raise InputError(
                    "Write commuting(TRIPS, infectious, everyone), or with `away` as a fourth argument."
                )
        elif len(arguments) != FUNCTIONS[text]:
            wanted = "one argument" if FUNCTIONS[text] == 1 else "two arguments"
            raise InputError(f"{text} takes {wanted}, not {len(arguments)}.")
        return _call(text, *arguments)

    def _take(self, *texts: str) -> str:
        return self._ahead.pop().text if self._ahead[-1].text in texts else ""

    def _unexpected(self, wanted: str) -> InputError:
        text, position = self._ahead[-1]
        found = f"has {text!r} at character {position + 1}" if text else "ends"
        hint = {",": " Write decimals with a point.", "%": " Write 5% as 0.05."}.get(text, "")
        return InputError(f"The formula {found}, where it needs {wanted}.{hint}")


def _call(name: str, *arguments: Tree) -> Tree:
    if name == "/" and arguments[1] == 0:
        raise InputError("The formula divides by 0.")
    if name in _OF_NUMBERS and all(isinstance(each, float) for each in arguments):
        try:
            value = _OF_NUMBERS[name](*arguments)
        except (ArithmeticError, ValueError):
            value = math.nan
        return _finite(value, f"{name} of {' and '.join(f'{each:g}' for each in arguments)}")
    depth = 1 + max(each.depth if isinstance(each, Call) else 0 for each in arguments)
    _require_shallow(depth)
    return Call(name, arguments, depth)


def _finite(value: Any, origin: str) -> float:
    if not isinstance(value, float) or not math.isfinite(value):
        raise InputError(f"In the formula, {origin} is not a finite real number.")
    return value


def _require_shallow(depth: int) -> None:
    if depth > DEEPEST:
        raise InputError(f"The formula is more than {DEEPEST} operations deep. Simplify it.")
