"""A kernel on a mesh, as an operator."""

from collections.abc import Sequence
from typing import Any

import firedrake
import numpy as np
from ufl.algorithms import extract_coefficients

from sirfem.base.internals import constants_in
from sirfem.base.space import Array, Expression, Mesh, Watch
from sirfem.kernels.disc import DiscRule
from sirfem.kernels.engines.plan import Plan
from sirfem.kernels.kernel import Kernel


class KernelOperator:
    """(K f)(x) = ∫ G(x, y) f(y) dy over the mesh, at its vertices. Making one is collective.

    ``method`` is one of:

    - ``"element"``: the plain definition, K_ij = ∫ G(x_i, y) φ_j(y) dy, by quadrature on the cells.
    - ``"corrected"``: the same, with each row narrowed by the variance that the elements add.
    - ``"two-level"``: a stencil on a background grid, whose cost does not grow with the radius.
    - ``"auto"``: two levels where that is faster and as accurate, and else the corrected matrix. A
      :class:`Custom` kernel gets ``"element"``. Warns if the mesh is too coarse for the kernel.
    - a :class:`DiscRule`.

    The attribute ``method`` says which was used. The operator follows any change to a Constant or
    Function in its kernel.
    """

    def __init__(self, kernel: Kernel, mesh: Mesh, method: str | DiscRule = "auto") -> None:
        plan = Plan(kernel, mesh, method)
        self.kernel = kernel
        self.mesh = mesh
        self.method: str | DiscRule = plan.method
        self._product = Product(plan)

    def __repr__(self) -> str:
        return f"KernelOperator({self.kernel!r}, method={self.method!r})"

    def __call__(self, f: Expression) -> firedrake.Function:
        """K f as a new Function, for a Function, a number or UFL, which is taken at the vertices."""
        space = self._product.space
        source, target = space.sample(f, "What a kernel is applied to"), np.empty(space.size)
        self._product.refresh()
        self._product.apply([source], [target])
        return space.function(target)

    @property
    def matrix(self) -> Any:
        """K as a PETSc Mat: AIJ if it is assembled, and else a Python Mat that can multiply.

        It is made when first asked for, and again after the kernel has changed. Collective.
        """
        return self._product.matrix()


class Product:
    """What the rest of sirfem uses of an operator. Vectors are contiguous arrays over the owned vertices."""

    def __init__(self, plan: Plan) -> None:
        self.space = plan.patch.space
        inputs = plan.kernel._inputs(self.space)
        self._watch = Watch(self.space.comm, *inputs)
        self._watch.changed()
        self._engine = plan.build()
        if not any(constants_in(each) or extract_coefficients(each) for each in inputs):
            self._engine.freeze()
        self._description = plan.describe()
        self._matrix: Any = None
        self._stale = False
        self.linear = self._engine.linear
        self.non_negative = self._engine.non_negative
        """Whether K u ≥ 0 for every u ≥ 0."""
        self.version = 0
        """Grows at each rebuild, whoever asked for it."""

    def apply(self, sources: Sequence[Array], targets: Sequence[Array]) -> None:
        """Overwrite each target with K times its source, in one sweep. No target may be a source. Collective."""
        self._engine.apply(sources, targets)

    def apply_transpose(self, sources: Sequence[Array], targets: Sequence[Array]) -> None:
        """As `apply`, with Kᵀ."""
        self._engine.apply_transpose(sources, targets)

    def reads(self, constant: firedrake.Constant) -> bool:
        """Whether the kernel depends on this Constant."""
        return self._watch.reads(constant)

    def refresh(self) -> bool:
        """Rebuild if a Constant or Function of the kernel has changed, and say whether one had. Collective."""
        if not (self._watch.changed() or self._stale):
            return False
        # If the new values are refused, the next call must not go on with the old ones.
        self._stale, self._matrix = True, None
        self._engine.update()
        self._stale = False
        self.version += 1
        return True

    def matrix(self) -> Any:
        """The PETSc Mat of the present values. Collective."""
        self.refresh()
        if self._matrix is None:
            self._matrix = self._engine.petsc_matrix()
        return self._matrix

    def local_counts(self) -> dict[str, int]:
        """This rank's `rows`, the `entries` that it stores, the `halo` that it fetches, and its `bytes`."""
        return {
            name: int(count) for name, count in {"rows": self.space.size, **self._engine.counts()}.items()
        }

    def summary(self) -> dict[str, Any]:
        """The `kernel`, `method`, `radius_over_mesh_size`, `entries` and `bytes`. Collective."""
        counts = self.local_counts()
        return self._description | {
            name: self.space.comm.allreduce(counts[name]) for name in ("entries", "bytes")
        }
