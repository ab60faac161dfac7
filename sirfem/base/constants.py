"""What is the same everywhere: a Constant, or a Function in the "R" space, and the two act alike."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import firedrake
import ufl
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.domain import extract_domains

from sirfem.base.internals import distrust_halo


def is_constant(node: Any) -> bool:
    """Whether it is a Constant, or a scalar Function in the "R" space."""
    if isinstance(node, firedrake.Function):
        return not node.ufl_shape and node.ufl_element().family() == "Real"
    return isinstance(node, firedrake.Constant)


def terminals(expression: Any) -> list[Any]:
    """The Constants, Functions and other leaves of some UFL. A number has none."""
    return list(traverse_unique_terminals(expression)) if isinstance(expression, ufl.core.expr.Expr) else []


def is_uniform(expression: Any) -> bool:
    """Whether a number or some UFL is the same everywhere."""
    return all(is_constant(each) or not extract_domains(each) for each in terminals(expression))


def overwrite(holder: Any, values: Any) -> None:
    """Put this rank's own values into a Constant or a Function, unseen by any tape."""
    holder.dat.data_wo[...] = values
    if not is_constant(holder):
        distrust_halo(holder)


@contextmanager
def assigned(values: Mapping[Any, Any]) -> Iterator[None]:
    """Give Constants and Functions these values for the block, and then those that they had."""
    before = {holder: holder.dat.data_ro.copy() for holder in values}
    try:
        for holder, new in values.items():
            overwrite(holder, new)
        yield
    finally:
        for holder, old in before.items():
            overwrite(holder, old)
