"""Which rates let an epidemic live in one small place, and so hang on the finest detail of a kernel.

With K I / K N and one contact rate, cases grow equally fast everywhere, whatever K is. Otherwise they grow
fastest in some town, where a thousandth more contact changes the curves by several per cent.
"""

import firedrake
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from sirfem.base.space import Expression
from sirfem.operators import Operator
from sirfem.terms.symbols import Convolution, Delayed, PerGroup, Unknown

_GUARD = 1e-6  # a number below this in a denominator only keeps it from 0


def sensitive_operators(rate: Expression) -> list[Operator]:
    """The operators in a flow's rate that give no share of the people; or all, if a field scales the rate."""
    unshared: dict[Operator, bool] = {}
    fields, seen = [], set()

    def visit(node: Expression, shared: bool) -> None:
        if (node, shared) in seen:
            return
        seen.add((node, shared))
        if isinstance(node, Convolution):
            share = shared or any(map(_is_share, unique_pre_traversal(node.argument)))
            unshared[node.operator] = unshared.get(node.operator, False) or not share
            visit(node.argument, share)
        elif isinstance(node, Delayed):
            visit(node.argument, shared)
        elif _is_share(node):
            visit(node.ufl_operands[0], True)
        elif isinstance(node, classes.NE) and _counts_people(node.ufl_operands[0]):
            return  # the test of a quotient
        elif _is_field(node):
            fields.append(node)
        else:
            for operand in node.ufl_operands:
                visit(operand, shared)

    if isinstance(rate, classes.Expr):
        visit(rate, False)
    return [operator for operator, sensitive in unshared.items() if sensitive or fields]


def _is_share(node: Expression) -> bool:
    return isinstance(node, classes.Division) and _counts_people(node.ufl_operands[1])


def _counts_people(node: Expression) -> bool:
    """Whether a denominator is in proportion to some density, as N is and 1 + I is not."""
    operands = [
        each
        for each in node.ufl_operands
        if not (isinstance(each, classes.RealValue) and float(each) < _GUARD)
    ]
    if isinstance(node, classes.Sum):
        return all(map(_counts_people, operands))
    if isinstance(node, classes.Product | classes.MaxValue):
        return any(map(_counts_people, operands))
    if isinstance(node, PerGroup):
        return _is_field(node)
    return isinstance(node, Unknown) or (isinstance(node, firedrake.Function) and _is_field(node))


def _is_field(node: Expression) -> bool:
    if isinstance(node, PerGroup):
        values = (each for each in node.values if isinstance(each, classes.Expr))
        return any(_is_field(part) for each in values for part in unique_pre_traversal(each))
    if isinstance(node, firedrake.Function):
        return bool(node.ufl_element().family() != "Real")
    return isinstance(node, classes.GeometricQuantity)
