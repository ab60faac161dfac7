"""Non-negative linear maps on the values at the vertices. A model takes one wherever it takes a kernel."""

from sirfem.operators.matrix import Matrix
from sirfem.operators.operator import Operator

__all__ = ["Matrix", "Operator"]
