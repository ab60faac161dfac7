"""Conditionals on fields that jump between cells, such as the numbers of districts.

The mean of districts 3 and 7 at a vertex on their border is not district 5. So such a test is made on the
cells, and a vertex gets each branch in proportion to the part of its mass that takes it.
"""

from collections.abc import Callable

import ufl
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_domains

from sirfem.base.constants import is_constant, terminals
from sirfem.base.evaluation import is_elementary
from sirfem.base.internals import with_operands
from sirfem.base.space import Expression, VertexSpace, jumps

_LOGIC = (classes.AndCondition, classes.OrCondition, classes.NotCondition)


class Mean(ufl.Coefficient):
    """Stands for the mean of an expression over the cells around each vertex, as `VertexSpace.sample` has it."""

    def __init__(self, expression: Expression) -> None:
        super().__init__(VertexSpace.of(extract_domains(expression)[0]).functions.ufl_function_space())
        self.expression = expression


class CellTests:
    """Puts `Mean`s for the tests on cells. `is_unknown` picks the terminals that cannot be sampled."""

    def __init__(self, is_unknown: Callable[[Expression], bool]) -> None:
        self._is_unknown = is_unknown
        self._means: dict[Expression, Mean] = {}
        self._known: dict[tuple[Expression, Expression | None], Expression] = {}

    def resolved(self, node: Expression, cells: Expression | None = None) -> Expression:
        """An expression in scalar form, to be read at the vertices; if given, for the `cells` that pass a test."""
        if not is_elementary(node) and not self._can_sample(node):
            return node
        if not jumps(node) or (cells is None and not self._is_tested(node)):
            return node
        if (node, cells) not in self._known:
            self._known[node, cells] = self._resolved(node, cells)
        return self._known[node, cells]

    def _resolved(self, node: Expression, cells: Expression | None) -> Expression:
        # A Constant stays outside, so that changing it samples nothing anew.
        fixed = self._can_sample(node) and not (
            is_elementary(node) and any(map(is_constant, terminals(node)))
        )
        if fixed and not isinstance(node, classes.Condition):
            if cells is None:
                return self._mean(node)
            return self._mean(ufl.conditional(cells, node, 0)) / self._share(cells)
        if self._branches_on_cells(node):
            test, yes, no = node.ufl_operands
            if self._is_cell_test(test):
                return self._branch(test, yes, cells) + self._branch(ufl.Not(test), no, cells)
            return self.resolved(_nested(test, yes, no), cells)
        return with_operands(node, (self.resolved(each, cells) for each in node.ufl_operands))

    def _branch(self, test: Expression, value: Expression, cells: Expression | None) -> Expression:
        taken = test if cells is None else ufl.And(cells, test)
        share = self._share(taken)
        weighted = self.resolved(value, taken) * (share if cells is None else share / self._share(cells))
        # Where no cell takes the branch, its value may be undefined.
        return ufl.conditional(share > 0, weighted, 0)

    def _share(self, cells: Expression) -> Mean:
        return self._mean(ufl.conditional(cells, 1, 0))

    def _mean(self, expression: Expression) -> Mean:
        if expression not in self._means:
            self._means[expression] = Mean(expression)
        return self._means[expression]

    def _is_tested(self, node: Expression) -> bool:
        return any(map(self._branches_on_cells, unique_pre_traversal(node)))

    def _branches_on_cells(self, node: Expression) -> bool:
        if not isinstance(node, classes.Conditional) or _is_quotient(node):
            return False
        return any(map(self._is_cell_test, _comparisons(node.ufl_operands[0])))

    def _is_cell_test(self, test: Expression) -> bool:
        return all(jumps(each) and self._can_sample(each) for each in _comparisons(test))

    def _can_sample(self, node: Expression) -> bool:
        return not any(
            self._is_unknown(part) or isinstance(part, Mean) for part in unique_pre_traversal(node)
        )


def _comparisons(test: Expression) -> list[Expression]:
    if not isinstance(test, _LOGIC):
        return [test]
    return [each for operand in test.ufl_operands for each in _comparisons(operand)]


def _nested(test: Expression, yes: Expression, no: Expression) -> Expression:
    """The conditional on an And, Or or Not, as conditionals on its parts."""
    first, last = test.ufl_operands[0], test.ufl_operands[-1]
    if isinstance(test, classes.NotCondition):
        return ufl.conditional(first, no, yes)
    rest = ufl.conditional(last, yes, no)
    return ufl.conditional(first, *((rest, no) if isinstance(test, classes.AndCondition) else (yes, rest)))


def _is_quotient(node: Expression) -> bool:
    """Whether a conditional only guards a division. That is done at the vertices, where the densities are."""
    test, value, otherwise = node.ufl_operands
    return (
        isinstance(test, classes.NE)
        and isinstance(value, classes.Division)
        and isinstance(otherwise, classes.Zero)
        and test.ufl_operands == (value.ufl_operands[1], otherwise)
    )
