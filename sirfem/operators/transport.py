"""What diffusion and migration have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from sirfem.base.space import Array, Expression, VertexSpace, Watch


class Transport(ABC):
    """Movement as ∂u/∂t = W u − exit·u, with W ≥ 0 and `exit` what makes it conserve the total.

    Vertices where `free` is 0 are held at zero: they receive nothing, and what was bound for them is
    the part `leak` of `exit`.
    """

    def __init__(
        self, space: VertexSpace, rate: Expression, census: Expression | None, free: Array, title: str
    ) -> None:
        self.space = space
        self.exit = np.zeros(space.size)
        self.leak = np.zeros(space.size)
        self.version = 0
        """Grows at each rebuild, which outdates any factors."""
        self._rate, self._census, self._free, self._title = rate, census, free, title
        self._watch = Watch(space.comm, rate, census)

    def reads(self, constant: Expression) -> bool:
        return self._watch.reads(constant)

    def refresh(self) -> None:
        """Rebuild if an ingredient has changed."""
        if not self._watch.changed():
            return
        try:
            rate = self.space.sample_non_negative(self._rate, f"The rate of {self._title}")
            census = self._census
            if census is not None:
                census = self.space.sample_non_negative(census, f"The census of {self._title}")
            self._build(rate, census)
        except BaseException:
            self._watch.forget()
            raise
        self.version += 1

    @abstractmethod
    def _build(self, rate: Array, census: Array | None) -> None:
        """Make W, and fill `exit` and `leak` in place: compiled code holds their addresses."""

    @abstractmethod
    def apply(self, sources: Sequence[Array], targets: Sequence[Array]) -> None:
        """Write W·source to each target."""
