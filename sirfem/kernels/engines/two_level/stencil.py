"""A built-in kernel on the background grid, with the blur of the two transfers taken out.

Each transfer adds the variance H²/6 along an axis, so together they turn C into about C + (H²/6)·ΔC. The
stencil is G − (H²/6)·ΔG where that is positive. What this leaves over, mostly at the rim, is made good by
narrowing, until the whole has the kernel's mass, drift and variance. Stencils are indexed by (y, x).
"""

import numpy as np

from sirfem.base.space import Array
from sirfem.kernels.profiles import Radial

# Keeps 1 + w·e above its rounding, even when its three terms are summed apart.
_STRONGEST = 1 - 1e-11
_ITERATIONS = 10  # each gains about a digit


class Stencils:
    """The stencils of a kernel on a grid of this spacing."""

    def __init__(self, kernel: Radial, spacing: float, dimension: int) -> None:
        self._kernel, self._spacing, self._dimension = kernel, spacing, dimension
        rim = kernel.radius + min(kernel._jump, 1) * spacing / 2
        reach = int(rim / spacing)
        offsets = spacing * np.arange(-reach, reach + 1)
        self._z = np.array(np.meshgrid(offsets, offsets if dimension == 2 else [0.0]))
        self.support = np.hypot(*self._z) < rim
        self._variance = kernel._variance(dimension) - spacing**2 / 3
        self._drift = kernel._drift(dimension)
        # The corrected matrix leaves a sharp peak blurred, and so does this.
        self._sharpening = kernel._bluntness / 6

    def for_wind(self, wind: Array) -> Array:
        """The stencil in a uniform wind."""
        strength = min(np.hypot(*wind), _STRONGEST)
        x, y = wind / np.hypot(*wind) if strength else (1, 0)
        along, across = np.tensordot([[x, y], [-y, x]], self._z, 1)
        shift, length, breadth = 0.0, 1.0, 1.0
        for _ in range(_ITERATIONS):
            shape, directions = self._sampled(np.array([(along - shift) / length, across / breadth]))
            stencil = self._sharpened(shape * (1 + strength * directions[0])).clip(min=0)
            shift += self._drift * strength - _mean(stencil, along)
            length *= np.sqrt(self._variance / _mean(stencil, along**2))
            breadth *= np.sqrt(self._variance / _mean(stencil, across**2)) if self._dimension == 2 else 1
        return stencil / self._integral(stencil)

    def for_winds_up_to(self, strength: float) -> list[Array]:
        """C₀, C₁ and C₂, such that C₀ + w₁C₁ + w₂C₂ is the stencil, and not negative, in any such wind."""
        narrowing, gain = 1.0, 1.0
        for _ in range(_ITERATIONS):
            shape, directions = self._sampled(self._z / narrowing)
            calm = self._sharpened(shape).clip(min=0)
            narrowing *= np.sqrt(self._variance / _mean(calm, self._z[0] ** 2))
        free = np.array([self._sharpened(shape * direction) for direction in directions])
        lengths = np.hypot(*free)
        room = np.divide(_STRONGEST / strength * calm, lengths, out=np.zeros_like(calm), where=lengths > 0)
        for _ in range(_ITERATIONS):
            windy = free * np.minimum(gain, room)
            gain *= self._drift * calm.sum() / (windy[0] * self._z[0]).sum()
        return [each / self._integral(calm) for each in (calm, *windy)]

    def _sampled(self, z: Array) -> tuple[Array, Array]:
        """The kernel's shape at these points, and the directions e there."""
        kernel, r = self._kernel, np.hypot(*z)
        # A jump at the rim is spread over one spacing, so that it falls evenly on the nodes.
        covered = np.clip((kernel.radius - r) / self._spacing + 0.5, 0, 1) * self.support
        return kernel._shape(np.minimum(r, kernel.radius)) * covered, z / np.maximum(r, self._spacing / 2)

    def _sharpened(self, values: Array) -> Array:
        axes = (1, 0)[: self._dimension]
        laplacian = sum(np.diff(values, 2, axis, prepend=0, append=0) for axis in axes)
        return values - self._sharpening * laplacian

    def _integral(self, stencil: Array) -> float:
        return float(stencil.sum() * self._spacing**self._dimension)


def _mean(stencil: Array, values: Array) -> float:
    return float((stencil * values).sum() / stencil.sum())
