"""LU factors on one rank, laid out for triangular.c."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sirfem.base.native import Library, c_source, pointers
from sirfem.base.space import Array, VertexSpace
from sirfem.operators.sparse import Block, BlockMatrix, Factors

_AT_ONCE = 4  # as in triangular.c


class SerialFactors:
    """`Factors` of one field, for compartments that move alike: a solve is bound by reading them."""

    def __init__(self, space: VertexSpace) -> None:
        self._matrix = BlockMatrix(space, 1)
        source = c_source(__file__, "triangular.c")
        self._library = Library(source, space.comm)
        self._work = np.empty((space.size, _AT_ONCE))
        self._arrays: tuple[np.ndarray, ...] = ()

    def factorise(self, blocks: Sequence[Block]) -> None:
        self._matrix.fill(blocks)
        matrix = sparse.csr_array(self._matrix.mat.getValuesCSR()[::-1]).tocsc()
        # These options keep every pivot on the diagonal, so rows and columns are permuted alike.
        factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        lower, upper = sparse.tril(factors.L, -1, "csr"), sparse.triu(factors.U, 1, "csr")[::-1]
        self._arrays = (factors.perm_c.astype(np.int32), factors.U.diagonal(), *_rows(lower), *_rows(upper))

    @property
    def entries(self) -> int:
        """Of both factors."""
        return sum(each.size for each in self._arrays[1::3])

    def solve_each(self, fields: Sequence[Array], *, transposed: bool = False) -> None:
        """Replace each right-hand side by its solution."""
        for first in range(0, len(fields), _AT_ONCE):
            some = fields[first : first + _AT_ONCE]
            name = (
                "substitute_transposed" if transposed else "substitute" if len(some) > 1 else "substitute_one"
            )
            self._library.call(name, len(self._work), *self._arrays, self._work, len(some), pointers(some))


def factors_of_one_field(space: VertexSpace) -> Factors | SerialFactors:
    """The faster kind for this number of ranks."""
    return SerialFactors(space) if space.comm.size == 1 else Factors(space, 1)


def _rows(matrix: sparse.csr_array) -> tuple[np.ndarray, ...]:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data
