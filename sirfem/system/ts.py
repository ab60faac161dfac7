"""Equations as a PETSc TS: its solution, its right-hand side, its implicit part and their Jacobians."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from sirfem.base.space import Array
from sirfem.operators.sparse import Block, BlockMatrix, use_exact_factors
from sirfem.system.equations import Equations
from sirfem.system.jacobian import Jacobian

Wrapper = Callable[[Callable[..., Any]], Callable[..., Any]]


def new_ts(equations: Equations, u: Array, wrap: Wrapper, *, implicit: str, factorised: bool) -> Any:
    """A TS whose solution shares its memory with u. `wrap` is applied to every callback.

    Its `implicit` part holds "none" of the terms, the "stiff" ones or "all". Jacobians are exact and matrix-free. If
    `factorised`, they are preconditioned by the LU factors of their sparse part, which is all but the kernels.
    """
    comm = equations.space.comm
    ts = PETSc.TS().create(comm)
    solution = PETSc.Vec().createWithArray(u.reshape(-1), comm=comm)
    ts.setSolution(solution)
    ts.setEquationType(PETSc.TS.EquationType.ODE_EXPLICIT)
    stiff = [term for term in equations.terms if implicit == "all" or (implicit == "stiff" and term.stiff)]
    explicit = _Side(equations.part(term for term in equations.terms if term not in stiff))
    if implicit != "all":
        ts.setRHSFunction(wrap(explicit.slope))
    if implicit != "none":
        side = _Side(equations.part(stiff))
        ts.setIFunction(wrap(side.residual))
        ts.setIJacobian(wrap(side.linearise_residual), *side.matrices(wrap, factorised))
    else:
        ts.setRHSJacobian(wrap(explicit.linearise), *explicit.matrices(wrap, factorised))
    newton = ts.getSNES()
    newton.setTolerances(rtol=1e-12, atol=1e-50, stol=1e-12)
    newton.getKSP().setTolerances(rtol=1e-13)
    if factorised:
        use_exact_factors(newton.getKSP().getPC(), comm)
    return ts


class _Side:
    """F of some terms, and the matrix shift + factor·F′."""

    def __init__(self, equations: Equations) -> None:
        self._equations, self._shape = equations, (equations.layout.rows, equations.space.size)
        self._jacobian: Jacobian | None = None
        self._sparse: BlockMatrix | None = None
        self._shift, self._factor = 0.0, 1.0

    def slope(self, ts: Any, t: float, u: Any, out: Any) -> None:
        self._equations.slope(t, u.array_r.reshape(self._shape), out.array_w.reshape(self._shape))

    def residual(self, ts: Any, t: float, u: Any, rate: Any, out: Any) -> None:
        self.slope(ts, t, u, out)
        out.aypx(-1.0, rate)

    def matrices(self, wrap: Wrapper, factorised: bool) -> tuple[Any, Any]:
        methods = {
            "mult": self._times,
            "multTranspose": self._transposed,
            "scale": self._scale,
            "shift": self._add,
            "zeroEntries": lambda matrix: self._scale(matrix, 0.0),
        }
        context = SimpleNamespace(**{name: wrap(method) for name, method in methods.items()})  # type: ignore[arg-type]
        sizes = (int(np.prod(self._shape)), PETSc.DETERMINE)
        exact = PETSc.Mat().createPython((sizes, sizes), context, comm=self._equations.space.comm)
        if not factorised:
            return exact, exact
        self._sparse = BlockMatrix(self._equations.space, self._shape[0])
        self._sparse.fill(self._diagonal())
        return exact, self._sparse.mat

    def linearise(
        self, ts: Any, t: float, u: Any, exact: Any, sparse: Any, shift: float = 0.0, factor: float = 1.0
    ) -> None:
        self._shift, self._factor, self._jacobian = shift, factor, self._jacobian or Jacobian(self._equations)
        self._jacobian.update(t, u.array_r.reshape(self._shape))
        if self._sparse is not None:
            blocks = [each._replace(left=factor * each.left) for each in self._jacobian.blocks()]
            if self._sparse.fill(self._diagonal() + blocks):
                ts.getSNES().getKSP().getPC().reset()
        exact.assemble()

    def linearise_residual(
        self, ts: Any, t: float, u: Any, rate: Any, shift: float, exact: Any, sparse: Any
    ) -> None:
        self.linearise(ts, t, u, exact, sparse, shift, -1.0)

    def _diagonal(self) -> list[Block]:
        return [Block(row, row, self._shift) for row in range(self._shape[0])]

    def _times(self, matrix: Any, x: Any, out: Any, product: Callable[..., None] = Jacobian.apply) -> None:
        if not self._factor:
            out.axpby(self._shift, 0.0, x)
            return
        product(self._jacobian, x.array_r.reshape(self._shape), out.array_w.reshape(self._shape))
        out.axpby(self._shift, self._factor, x)

    def _transposed(self, matrix: Any, x: Any, out: Any) -> None:
        self._times(matrix, x, out, Jacobian.apply_transpose)

    def _scale(self, matrix: Any, factor: float) -> None:
        self._shift, self._factor = factor * self._shift, factor * self._factor

    def _add(self, matrix: Any, shift: float) -> None:
        self._shift += shift
