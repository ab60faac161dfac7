"""The integral over the whole mesh, as an operator."""

from sirfem.operators.operator import Operator, Vectors


class Total(Operator):
    """(A f)_i = Σ_j m_j f_j, the same at every vertex."""

    known_by_effect = False

    def apply(self, sources: Vectors, targets: Vectors) -> None:
        for source, target in zip(sources, targets, strict=True):
            target[:] = self.space.total(source)

    def apply_transpose(self, sources: Vectors, targets: Vectors) -> None:
        for source, target in zip(sources, targets, strict=True):
            target[:] = self.space.comm.allreduce(source.sum()) * self.space.mass

    def summary(self) -> None:
        return None
