"""Where a random walk along the edges comes to rest: the resolvent of some exchanges."""

from collections.abc import Sequence

from sirfem.operators.edges import Edges
from sirfem.operators.operator import Vectors
from sirfem.operators.sparse import Block
from sirfem.operators.triangular import factors_of_one_field


class Resolvent:
    """(1 − duration·L)⁻¹, where L is what the exchanges bring less what they take, as they are now.

    Its factors never subtract, so it is non-negative, keeps the digits of the far tail, and is exactly 0
    where no walk leads.
    """

    def __init__(self, exchanges: Sequence[Edges], duration: float) -> None:
        self.factors = factors_of_one_field(exchanges[0].space)
        blocks = [Block(0, 0, 1.0 + duration * sum(each.exit for each in exchanges))]
        self.factors.factorise([*blocks, *(Block(0, 0, -duration, each) for each in exchanges)])

    def apply(self, sources: Vectors, targets: Vectors, times: int = 1, *, transposed: bool = False) -> None:
        for source, target in zip(sources, targets, strict=True):
            target[:] = source
        for _ in range(times):
            self.factors.solve_each(list(targets), transposed=transposed)
