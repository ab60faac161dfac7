"""What makes a run the one that it is, in a form that no process or number of ranks affects."""

import hashlib
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import firedrake
import numpy as np
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from sirfem.base.space import Array, Expression
from sirfem.kernels.profiles import Radial
from sirfem.run.run import Run
from sirfem.schemes import Part, Scheme
from sirfem.schemes.catalogue import CATALOGUE
from sirfem.terms import time
from sirfem.terms.kinds import Convolution, Flow, Term, Unknown

# Sums over the mesh round differently on another number of ranks.
_SAME = 1e-10
_NUMBER = re.compile(r"(\d+\.?\d*(?:e[-+]?\d+)?)")
_INFIX = {classes.Sum: " + ", classes.Product: "*", classes.Division: "/", classes.Power: "^"}
_LONGEST = 200  # characters of a formula in a message
_DIGESTED = 100_000  # characters beyond which a part of a formula is replaced by its hash


class Identity:
    """Facts in words and fields at the vertices, each under a title that can stand in a message."""

    def __init__(self, run: Run) -> None:
        self._run, self._model, self._space = run, run.model, run.system.space
        inputs = {node: None for each in self._expressions() for node in unique_pre_traversal(each)}
        in_order = sorted((node for node in inputs if _is_input(node)), key=lambda node: node.count())
        self.constants = [node for node in in_order if isinstance(node, firedrake.Constant)]
        """Those that the model reads, in the order in which they were made."""
        self.functions = [node for node in in_order if isinstance(node, firedrake.Function)]
        self._texts: dict[Expression, str] = {}

    def facts(self) -> dict[str, str]:
        """The settings, and the model with the present values of its Constants."""
        model, settings = self._model, self._run.settings
        self._texts.clear()
        facts = {
            "start": repr(settings.start),
            "the scheme": _recipe(settings.scheme),
            "dt": repr(settings.dt),
            "tolerance": repr(settings.tolerance if settings.dt is None else None),
            "the list of compartments": " ".join(model.names),
            "the list of people": " ".join(model.people),
            "the list of labels": " ".join(model.labels),
            "the boundary held at zero": repr(model._zero_on),
        }
        for term in model._terms:
            title = str(term)
            facts[title] = "; ".join(filter(None, [facts.get(title), self._term(term)]))
        return facts

    def fields(self) -> Iterator[tuple[str, Array]]:
        """The Functions that the model reads, and what the user's own kernels do. Collective."""
        space = self._space
        for function in self.functions:
            for index in np.ndindex(function.ufl_shape):
                title = f"{self._text(function)}{list(index) or ''} of the model"
                yield title, space.sample(function[index] if index else function, title)
        # Those are known by nothing but their effect, here on a ragged field. A built-in kernel's would not
        # do: it is found in single precision, so it differs between processors, and a release may improve it.
        ragged = 1.0 + np.frexp(space.points)[0].sum(axis=1) * 1024 % 1
        for number, operator in enumerate(self._model._operators, start=1):
            if not isinstance(operator.kernel, Radial):
                effect = np.empty(space.size)
                operator._product.apply([ragged], [effect])
                yield f"the effect of kernel {number}", effect

    def _expressions(self) -> list[Expression]:
        model = self._model
        found = [each for term in model._terms for each in (term.rate, getattr(term, "census", None))]
        found += [symbol.argument for symbol in model._nonlocal]
        found += [each for operator in model._operators for each in operator.kernel._inputs(self._space)]
        return [each for each in found if isinstance(each, classes.Expr)]

    def _term(self, term: Term) -> str:
        if isinstance(term, Flow):
            return self._text(term.rate) + ("" if term.boundary is None else f" on {term.boundary}")
        kernel = "" if term.operator is None else f" by {self._kernel(term.operator)}"
        census = "" if term.census is None else f" with the census {self._text(term.census)}"
        return self._text(term.rate) + kernel + census

    def _kernel(self, operator: Any) -> str:
        kernel = operator.kernel
        inputs = "".join(f", {self._text(each)}" for each in kernel._inputs(self._space))
        parameters = kernel._parameters() if isinstance(kernel, Radial) else {"radius": kernel.radius}
        shape = "".join(f"{name} {value!r}, " for name, value in parameters.items())
        return f"{type(kernel).__name__}[{shape}{operator.method}{inputs}]"

    def _text(self, node: Expression) -> str:
        """UFL's own text holds counters, and orders sums by them, which differ from process to process."""
        if not isinstance(node, classes.Expr) or isinstance(node, classes.RealValue):
            return repr(float(node))
        if node is time:
            return "t"
        if isinstance(node, firedrake.Constant):
            return ", ".join(map(repr, node.values().tolist()))
        if isinstance(node, firedrake.Function):
            return f"Function {[each is node for each in self.functions].index(True) + 1}"
        if isinstance(node, Convolution):
            return f"{self._kernel(node.operator)}({self._text(node.argument)})"
        if isinstance(node, Unknown):
            return node.name
        if isinstance(node, classes.MultiIndex):
            return ", ".join(str(each) if isinstance(each, classes.FixedIndex) else "i" for each in node)
        # Nested switches repeat what they hold, so written out in full they double at every level.
        if node not in self._texts:
            text = self._operation(node)
            self._texts[node] = text if len(text) < _DIGESTED else hashlib.sha256(text.encode()).hexdigest()
        return self._texts[node]

    def _operation(self, node: Expression) -> str:
        operands = [self._text(each) for each in node.ufl_operands]
        if isinstance(node, classes.Sum | classes.Product):
            operands.sort()
        if type(node) in _INFIX:
            return f"({_INFIX[type(node)].join(operands)})"
        return f"{type(node).__name__.lower()}({', '.join(operands)})"


def differing_facts(then: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """A sentence for each fact that is not the same."""
    return [
        f"{title} was {_shortened(then.get(title))}, and is now {_shortened(now.get(title))}"
        for title in {**then, **now}
        if not _same_text(then.get(title, ""), now.get(title, ""))
    ]


def same_values(then: Array, now: Array) -> bool:
    """Whether two fields differ by no more than rounding."""
    size = np.abs(then[np.isfinite(then)]).max(initial=0.0)
    return then.shape == now.shape and np.allclose(then, now, _SAME, 1e-3 * _SAME * size, equal_nan=True)


def _same_text(then: str, now: str) -> bool:
    old, new = _NUMBER.split(then), _NUMBER.split(now)
    return old[::2] == new[::2] and all(
        a == b or math.isclose(float(a), float(b), rel_tol=1e-12)
        for a, b in zip(old[1::2], new[1::2], strict=True)
    )


def _shortened(text: str | None) -> str:
    if text is None:
        return "absent"
    return text if len(text) <= _LONGEST else text[:_LONGEST] + "…"


def _is_input(node: Expression) -> bool:
    return isinstance(node, firedrake.Constant | firedrake.Function) and node is not time


def _recipe(value: Any) -> str:
    """A built-in scheme's name, or all that a user's own was made from."""
    if isinstance(value, Scheme) and CATALOGUE.get(value.name) is value:
        return value.name
    if isinstance(value, Scheme | Part):
        return _recipe(list(vars(value).values()))
    if isinstance(value, list | tuple | np.ndarray):
        return f"({', '.join(map(_recipe, value))})"
    return str(value)
