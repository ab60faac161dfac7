"""Migration by a kernel, with the emigration rate taken from the operator's own columns."""

from collections.abc import Sequence

import numpy as np

from sirfem.base.errors import InputError
from sirfem.base.space import Array, Expression, VertexSpace
from sirfem.kernels import KernelOperator
from sirfem.operators.transport import Transport


class Migration(Transport):
    """W = diag(pull)·K·diag(push). With a census, K is first made symmetric with respect to the masses."""

    def __init__(
        self,
        space: VertexSpace,
        rate: Expression,
        census: Expression | None,
        free: Array,
        title: str,
        operator: KernelOperator,
    ) -> None:
        super().__init__(space, rate, census, free, title)
        self._product = operator._product
        self._built_for = self._product.version
        if not self._product.linear:
            raise InputError(
                f"{title.capitalize()} needs a linear operator to conserve people. Use another method."
            )

    def reads(self, constant: Expression) -> bool:
        return super().reads(constant) or self._product.reads(constant)

    def refresh(self) -> None:
        if self._built_for != self._product.version:
            self._built_for = self._product.version
            self._watch.forget()
        super().refresh()

    def apply(self, sources: Sequence[Array], targets: Sequence[Array]) -> None:
        self._spread([self._push * source for source in sources] if self._weighted else sources, targets)
        if self._weighted:
            for target in targets:
                target *= self._pull

    def _build(self, rate: Array, census: Array | None) -> None:
        if census is None:
            self._push, pull = rate, np.ones_like(rate)
        else:
            # Dividing by the residents within reach, half at each end, keeps both the symmetry and the rate's units.
            nearby = np.empty_like(census)
            self._spread([census], [nearby])
            self._push = np.sqrt(np.divide(rate, nearby, out=np.zeros_like(rate), where=nearby > 0))
            pull = self._push * census
        self._pull = pull * self._free
        self._weighted = bool(np.any(self._push != 1) or np.any(self._pull != 1))
        collect = self._adjoint if census is None else self._spread
        collect([pull, pull - self._pull], [self.exit, self.leak])
        self.exit *= self._push
        self.leak *= self._push

    def _spread(self, sources: Sequence[Array], targets: Sequence[Array]) -> None:
        self._product.apply(sources, targets)
        if self._census is not None:
            backward = [np.empty_like(target) for target in targets]
            self._adjoint(sources, backward)
            for target, other in zip(targets, backward, strict=True):
                target += other
                target *= 0.5

    def _adjoint(self, sources: Sequence[Array], targets: Sequence[Array]) -> None:
        """M⁻¹KᵀM."""
        mass = self.space.mass
        self._product.apply_transpose([mass * source for source in sources], targets)
        for target in targets:
            target /= mass
