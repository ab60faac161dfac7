"""Disc cubature on a rectangular grid, with cubic interpolation by SciPy along one axis and then the other."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sirfem.base.errors import InputError
from sirfem.base.space import Array
from sirfem.kernels.disc import DiscRule
from sirfem.kernels.engines.cells import Patch
from sirfem.kernels.engines.engine import Engine
from sirfem.kernels.engines.matrix.assembly import Rows
from sirfem.kernels.kernel import Kernel

_TOLERANCE = 1e-10  # of the grid's extent


class InterpolatedCubature(Engine):
    """(K u)_i = Σ_q ω_q G(x_i, x_i + z_q) ũ(x_i + z_q), where ũ is a spline, pchip or makima of u."""

    def __init__(self, patch: Patch, kernel: Kernel, rule: DiscRule) -> None:
        super().__init__(patch.space)
        self._patch, self._kernel, self._rule = patch, kernel, rule
        self._axes, self._vertex_at = rectangular_grid(patch, rule.interpolation)
        self._offsets = rule.points(kernel.radius)
        self.linear = rule.interpolation == "spline"
        self.non_negative = rule.interpolation == "pchip"
        self.update()

    def update(self) -> None:
        values = Rows.plain(self._patch, self._kernel).sample(self._offsets)
        for axis, nodes in enumerate(self._axes):
            places = self._patch.points[:, axis] + self._offsets[:, axis, None]
            values[abs(places - np.clip(places, nodes[0], nodes[-1])) > _TOLERANCE * np.ptp(nodes)] = 0
        self._kernel._check(self.space, values.sum(axis=0))
        self._weights = (self._rule.weights(self._kernel.radius)[:, None] * values)[:, self._vertex_at]

    def apply(self, sources: Sequence[Array], targets: Sequence[Array]) -> None:
        x, y = self._axes
        for source, target in zip(sources, targets, strict=True):
            if not np.isfinite(source).all():
                # SciPy would refuse; a run's checks say better what has gone wrong.
                target.fill(np.nan)
                continue
            # Indexed by y, x and the rule's point, after the first interpolation.
            along_x = self._fit(x, source[self._vertex_at])(x[:, None] + self._offsets[:, 0]).transpose(
                2, 0, 1
            )
            total = np.zeros(self._vertex_at.shape)
            for q, (weights, offset) in enumerate(zip(self._weights, self._offsets, strict=True)):
                total += weights * self._fit(y, along_x[:, :, q])(y + offset[1]).T
            target[self._vertex_at] = total

    def apply_transpose(self, sources: Sequence[Array], targets: Sequence[Array]) -> None:
        self._require_linear()
        x, y = self._axes
        basis_x, basis_y = self._fit(x, np.eye(len(x))), self._fit(y, np.eye(len(y)))
        for source, target in zip(sources, targets, strict=True):
            target[self._vertex_at] = sum(
                basis_x(x + offset[0]).T @ (weights * source[self._vertex_at]) @ basis_y(y + offset[1])
                for weights, offset in zip(self._weights, self._offsets, strict=True)
            )

    def counts(self) -> dict[str, int]:
        return {"entries": self._weights.size, "halo": 0, "bytes": self._weights.nbytes}

    def petsc_matrix(self) -> Any:
        self._require_linear()
        return super().petsc_matrix()

    def _require_linear(self) -> None:
        if not self.linear:
            raise InputError(
                f"{self._rule.interpolation} interpolation is not linear, so the operator has no matrix. Call "
                "it on a Function, or choose interpolation='linear' or 'spline'."
            )

    def _fit(self, nodes: Array, values: Array) -> Callable[[Array], Array]:
        """The interpolant of each column of values."""
        from scipy.interpolate import Akima1DInterpolator, CubicSpline, PchipInterpolator

        # pchip divides by slopes, which ahead of a front are tiny.
        with np.errstate(over="ignore"):
            if self._rule.interpolation == "makima":
                cubic = Akima1DInterpolator(nodes, values, method="makima")
            else:
                cubic = (CubicSpline if self.linear else PchipInterpolator)(nodes, values)

        def evaluate(places: Array) -> Array:
            places = np.clip(places, nodes[0], nodes[-1])
            if not self.non_negative:
                return cubic(places)
            # pchip lies between its two nodes' values, but SciPy's power form may miss that by a rounding.
            right = np.searchsorted(nodes, places).clip(min=1)
            ends = values[right - 1], values[right]
            return np.clip(cubic(places), np.minimum(*ends), np.maximum(*ends))

        return evaluate


def rectangular_grid(patch: Patch, interpolation: str) -> tuple[list[Array], np.ndarray]:
    """The nodes along each axis and the vertex at each pair of them, or an InputError."""
    remedy = "Leave the interpolation out, to use the finite elements' own."
    if patch.comm.size > 1:
        raise InputError(
            f"{interpolation} interpolation runs on one rank only, not on {patch.comm.size}. {remedy}"
        )
    axes, places = [], []
    for coordinates, corner, extent in zip(patch.points.T, patch.corner, patch.extent, strict=True):
        ordered = np.sort(coordinates)
        axes.append(ordered[np.diff(ordered, prepend=corner - extent) > _TOLERANCE * extent])
        places.append(np.searchsorted(axes[-1], coordinates, side="right") - 1)
    shape = (len(axes[0]), len(axes[1]))
    if shape[0] * shape[1] == patch.space.size and np.isclose(
        patch.areas.sum(), patch.extent.prod(), rtol=1e-9, atol=0
    ):
        vertex_at = np.full(shape, -1)
        vertex_at[tuple(places)] = np.arange(patch.space.size)
        if vertex_at.min() >= 0 and min(shape) >= 3:
            return axes, vertex_at
    raise InputError(
        f"{interpolation} interpolation needs a rectangular grid of 3 by 3 vertices or more, such as a "
        f"RectangleMesh. {remedy}"
    )
