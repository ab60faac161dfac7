"""Non-negative linear maps on the values at the vertices. A model takes one wherever it takes a kernel."""

from sirfem.operators.matrix import Matrix
from sirfem.operators.operator import Operator
from sirfem.operators.trips import Trips

__all__ = ["Matrix", "Operator", "Trips"]
