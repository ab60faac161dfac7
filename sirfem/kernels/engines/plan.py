"""Which method a kernel gets on a mesh, and how much memory that takes, before anything is built."""

from functools import cached_property
from typing import Any

import numpy as np

from sirfem.base.errors import InputError, unknown_name
from sirfem.base.lanes import lanes
from sirfem.base.parallel import warn
from sirfem.base.space import Array, Mesh, VertexSpace
from sirfem.base.trees import tree_of
from sirfem.kernels import wind as winds
from sirfem.kernels.disc import DiscRule
from sirfem.kernels.engines.cells import Patch
from sirfem.kernels.engines.engine import Engine
from sirfem.kernels.engines.matrix.assembly import CorrectedMatrix, DiscMatrix, ElementMatrix
from sirfem.kernels.engines.matrix.interpolated import InterpolatedCubature, rectangular_grid
from sirfem.kernels.engines.memory import require_memory
from sirfem.kernels.engines.two_level.product import TwoLevel
from sirfem.kernels.kernel import Kernel
from sirfem.kernels.profiles import Radial

METHODS = ("auto", "element", "corrected", "two-level")

# Measured limits of the two-level operator, as ratios of the kernel's grain, which for a cone is δ, to h.
_LUMPABLE = (6, 10)  # from here a vertex may count as a point, in an even mesh and in a graded one
_ACCURATE = 9  # from here frequency-dependent curves on solid land are within 2e-3 of the matrix's
_ACCURATE_IN_A_GALE = 20  # the same in a wind of 1, against which a front is slow and touchy
_GALE = (0.7, 1)  # the strengths between which the one limit passes into the other
_NODES_PER_GRAIN = (10, 25)  # the least that the grid has, at those two strengths
_MOST_NODES_PER_GRAIN = 32

# What the two-level product costs, counted in entries of a matrix.
_COST_OF_STENCIL_ENTRY = 1 / 8
_COST_OF_VERTEX = 16
_COST_OF_CALL = 30_000

_MOST_ENTRIES = 3e8  # about 2 GB: a larger matrix is built only if it is asked for by name

_SET_UP_BYTES = 450  # for each vertex, while an operator is built


class Plan:
    """The choices for an operator. They depend on the mesh and not on its partition. All is collective.

    `sensitive` says that the operator's use hangs on finer detail than two levels keep.
    """

    def __init__(
        self, kernel: Kernel, mesh: Mesh, method: str | DiscRule = "auto", *, sensitive: bool = False
    ) -> None:
        self.kernel, self._sensitive = kernel, sensitive
        self.patch = Patch(VertexSpace.of(mesh))
        self._dimension = self.patch.space.dimension
        self._vertices_per_cell = 0.5 if self.patch.vertices.shape[1] == 3 else 1
        kernel._inputs(self.patch.space)
        self.method = self._checked(method) if isinstance(method, DiscRule) else self._chosen(method)

    def describe(self) -> dict[str, Any]:
        """The `kernel`, the `method`, its `radius_over_mesh_size`, and an estimate of its `bytes`."""
        return {
            "kernel": repr(self.kernel),
            "method": str(self.method),
            "radius_over_mesh_size": self.kernel.radius / self.patch.mesh_size,
            "bytes": int(self.patch.comm.allreduce(self._bytes)),
        }

    def require_memory(self) -> None:
        """Refuse an operator that this machine cannot hold."""
        remedy = "Use a coarser mesh, a smaller radius, or more machines."
        if self.method in ("element", "corrected") and isinstance(self.kernel, Radial):
            remedy = (
                f"Choose method='two-level', whose size does not grow with the radius. Or {remedy.lower()}"
            )
        subject = f"The {self.method} operator of {self.kernel!r} on {self.patch.starts[-1]:,} vertices"
        require_memory(self.patch.comm, self._bytes + _SET_UP_BYTES * self.patch.space.size, subject, remedy)

    def build(self) -> Engine:
        self.require_memory()
        patch, kernel, method = self.patch, self.kernel, self.method
        if isinstance(method, DiscRule):
            return (DiscMatrix if method.interpolation == "linear" else InterpolatedCubature)(
                patch, kernel, method
            )
        if method == "element":
            return ElementMatrix(patch, kernel)
        if method == "corrected":
            return CorrectedMatrix(patch, self._radial)
        return TwoLevel(patch, self._radial, self._spacing, ~self._fine)

    def _checked(self, rule: DiscRule) -> DiscRule:
        if self._dimension != 2:
            raise InputError("A DiscRule needs a mesh in a plane. On a line, use method='element'.")
        if rule.interpolation != "linear":
            rectangular_grid(self.patch, rule.interpolation)
        return rule

    def _chosen(self, method: str) -> str:
        if not isinstance(method, str) or method not in METHODS:
            raise unknown_name("method", method, METHODS)
        if method == "auto":
            self._warn_if_coarse()
            if not isinstance(self.kernel, Radial):
                return "element"
            self._warn_if_in_metres()
            return "two-level" if self._two_levels_pay() and not self._needs_the_matrix() else "corrected"
        if method == "element":
            return method
        kernel = self._radial
        if method == "two-level" and not self.patch.total(self._fine):
            warn(
                self.patch.comm,
                f"The mesh is everywhere too coarse for two levels with {self.kernel!r}, so the corrected matrix "
                f"is used. They need a resolution of {_rounded_down(kernel._grain / _ACCURATE)} or finer.",
            )
            return "corrected"
        return method

    @property
    def _radial(self) -> Radial:
        if not isinstance(self.kernel, Radial):
            raise InputError(
                "The width correction and two levels need a built-in kernel. For a Custom one, use "
                "method='element' or a DiscRule."
            )
        return self.kernel

    def _warn_if_coarse(self) -> None:
        width, size = self.kernel._width(self._dimension), self.patch.mesh_size
        # A mesher's edges are only about as long as it was asked.
        if width < 1.92 * size:
            warn(
                self.patch.comm,
                f"The mesh is too coarse for {self.kernel!r}: its edges are about {size:.3g} long, so fronts "
                f"will run at the wrong speed. Use a resolution of {_rounded_down(width / 2)} or finer.",
            )

    def _warn_if_in_metres(self) -> None:
        width, across = self.kernel._width(self._dimension), float(np.linalg.norm(self.patch.extent))
        if self.patch.space.crs is not None and width >= 1000 and width > 3 * across:
            warn(
                self.patch.comm,
                f"{self.kernel!r} is far wider than the land, which is about {across:,.0f} km across, so "
                "distance plays no part. Lengths on a map are in km, not metres.",
            )

    @cached_property
    def _graded(self) -> bool:
        unusual = abs(self.patch.sizes / self.patch.mesh_size - 1) > 0.3
        return self.patch.total(unusual) > 0.1 * self.patch.total(self.patch.sizes > 0)

    @cached_property
    def _fine(self) -> np.ndarray:
        """The cells whose corners may go to the grid."""
        ratios = self._radial._grain / self.patch.sizes * (1 + 1e-7)
        # The errors of a few large cells in an even mesh average out, but not those of a coarse region.
        return ratios > _LUMPABLE[self._graded]

    @cached_property
    def _fine_size(self) -> float:
        return self.patch.total(self.patch.sizes[self._fine]) / self.patch.total(self._fine)

    @cached_property
    def _spacing(self) -> float:
        """H. It grows a little faster than √(δh), so that with δ/h a vertex costs less and is more accurate."""
        grain = self._radial._grain
        nodes = float(np.interp(self._wind_strength, _GALE, _NODES_PER_GRAIN))
        nodes = float(np.clip(4 * (grain / self._fine_size) ** 0.42, nodes, _MOST_NODES_PER_GRAIN))
        # What a vertex feels of itself depends on where it stands among the nodes. That counts for more under
        # a sharp peak, and where some vertices are much heavier than the mean.
        return grain / nodes / (1.4 if self._radial._bluntness < 1 else 1.25 if self._graded else 1)

    @cached_property
    def _wind_strength(self) -> float:
        """A mean that leans towards the strongest."""
        strengths = winds.strength(winds.at_vertices(self._radial._wind, self.patch.space))
        return float(self.patch.total(strengths**8) / self.patch.starts[-1]) ** (1 / 8)

    def _two_levels_pay(self) -> bool:
        patch, kernel = self.patch, self._radial
        if not patch.total(self._fine):
            return False
        # A peak much sharper than the rest of the kernel must be resolved too.
        ratio = kernel._grain * kernel._bluntness**0.35 / self._fine_size
        if ratio < np.interp(self._wind_strength, _GALE, (_ACCURATE, _ACCURATE_IN_A_GALE)):
            return False
        stencils = 1 if winds.is_uniform(kernel._wind) else 3
        work = stencils * self._nodes(patch.total(patch.areas)) * self._nodes(self._ball(kernel.radius))
        cost = _COST_OF_STENCIL_ENTRY * work + _COST_OF_VERTEX * patch.starts[-1] + _COST_OF_CALL
        return bool(patch.total(self._neighbours(0)[self._fine]) * self._vertices_per_cell > 2 * cost)

    def _needs_the_matrix(self) -> bool:
        if not self._sensitive:
            return False
        entries = self.patch.total(self._neighbours(0)) * self._vertices_per_cell
        if entries > _MOST_ENTRIES:
            warn(
                self.patch.comm,
                f"With {self.kernel!r} this model's epidemic may live in one town, where two levels can miss its "
                f"curves by several per cent. They are used, as the matrix would have about {entries:.1e} entries. "
                "Use a coarser mesh, or ask for method='corrected' or method='two-level' by name.",
            )
        return entries <= _MOST_ENTRIES

    def _ball(self, radius: Any) -> Any:
        return 2 * radius if self._dimension == 1 else np.pi * radius**2

    def _nodes(self, area: float) -> float:
        return area / self._spacing**self._dimension

    def _neighbours(self, margin: float) -> Array:
        """For each cell, the vertices within the radius and `margin` sizes more, if all cells were like it."""
        reached = self._ball(self.kernel.radius + margin * self.patch.sizes) * self._vertices_per_cell
        return np.minimum(reached / self.patch.areas, self.patch.starts[-1])

    @cached_property
    def _bytes(self) -> float:
        """What this rank will hold."""
        patch, method = self.patch, self.method
        # A row's cells reach 0.8h past the radius, and the other rows of its block further still.
        margin = 0.74 * lanes() ** 0.5 if self._dimension == 2 else lanes() / 2
        columns = self._neighbours(margin) * self._vertices_per_cell
        column_bytes = 4 / lanes() + (4 if method in ("corrected", "two-level") else 8)
        if method == "two-level":
            grids = 8 * self._nodes(4 * patch.areas.sum() + 20 * self._ball(self.kernel.radius))
            # Fine rows beside coarse cells hold more of their columns than the coarse rows do.
            return float(48 * patch.space.size + grids + 2 * column_bytes * columns[~self._fine].sum())
        total = columns.sum()
        if isinstance(method, DiscRule):
            points = method.radial * method.angular * patch.space.size
            if method.interpolation != "linear":
                return 8.0 * points
            total = min(total, points * lanes() * patch.vertices.shape[1])
        elif patch.total(columns) > 1e8:
            total = min(total, self._sampled_columns())
        return float(column_bytes * total)

    def _sampled_columns(self) -> float:
        """The columns of this rank's rows by a count around some of them, which sees coasts and grading."""

        patch = self.patch
        points = patch.points[: patch.space.size]
        samples = patch.comm.allgather(points[:: len(points) // 100 + 1])
        tree, reach = tree_of(points), self.kernel.radius + 2.1 * patch.mesh_size
        counts = [
            tree.query_ball_point(each, reach, return_length=True).sum() / max(len(each), 1)
            for each in samples
        ]
        return float(sum(patch.comm.alltoall(counts)) * len(points))


def _rounded_down(length: float) -> str:
    unit = 10 ** (np.floor(np.log10(length)) - 2)
    return f"{np.floor(length / unit * (1 + 1e-9)) * unit:.3g}"
