"""What every way of applying a kernel offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from firedrake.petsc import PETSc

from sirfem.base.space import Array, VertexSpace


class Engine(ABC):
    """A kernel made into a product. Vectors run over the owned vertices, and all methods are collective."""

    linear = True
    non_negative = True

    def __init__(self, space: VertexSpace) -> None:
        self.space = space

    @abstractmethod
    def update(self) -> None:
        """Build, or build again, all that depends on the kernel's present values."""

    def freeze(self) -> None:  # noqa: B027
        """Let go of what only `update` needs, for a kernel that cannot change."""

    @abstractmethod
    def apply(self, sources: Sequence[Array], targets: Sequence[Array]) -> None:
        """Overwrite each target with K times its source."""

    @abstractmethod
    def apply_transpose(self, sources: Sequence[Array], targets: Sequence[Array]) -> None:
        """Overwrite each target with Kᵀ times its source."""

    @abstractmethod
    def counts(self) -> dict[str, int]:
        """This rank's `entries`, `halo` and `bytes`. Not collective."""

    def petsc_matrix(self) -> Any:
        """K as a PETSc Mat, which multiplies by calling this engine unless there is something better."""
        sizes = (self.space.size, PETSc.DETERMINE)
        matrix = PETSc.Mat().createPython((sizes, sizes), _Shell(self), comm=self.space.comm)
        matrix.setUp()
        return matrix


class _Shell:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def mult(self, matrix: Any, source: Any, target: Any) -> None:
        self._engine.apply([source.array_r], [target.array_w])

    def multTranspose(self, matrix: Any, source: Any, target: Any) -> None:
        self._engine.apply_transpose([source.array_r], [target.array_w])
