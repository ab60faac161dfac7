"""A built-in kernel on the background grid, narrowed by the variance that the two transfers add."""

import numpy as np

from sirfem.base.space import Array
from sirfem.kernels.profiles import Radial

# Keeps 1 + w·e above its rounding, even when its three terms are summed apart.
_STRONGEST = 1 - 1e-11
_ITERATIONS = 8  # each gains a digit or more


class Stencil:
    """C = calm·(1 + w·e), indexed by (y, x). With the transfers it has the kernel's mass, drift and variance."""

    def __init__(self, kernel: Radial, spacing: float, dimension: int) -> None:
        self._kernel, self._spacing, self._dimension = kernel, spacing, dimension
        reach = int(kernel.radius / spacing + 0.5)
        offsets = spacing * np.arange(-reach, reach + 1)
        self._z = np.array(np.meshgrid(offsets, offsets if dimension == 2 else [0.0]))
        self.support = np.hypot(*self._z) < kernel.radius + spacing / 2
        # Each transfer adds H²/6 along an axis.
        self._variance = kernel._variance(dimension) - spacing**2 / 3
        narrowing = 1.0
        for _ in range(_ITERATIONS):
            calm, directions = self._sampled(self._z / narrowing)
            narrowing *= np.sqrt(self._variance / _mean(calm, self._z[0] ** 2))
        self.terms = [each / self._integral(calm) for each in (calm, *(calm * directions))]
        """The stencil without wind, and what each component of the raised wind multiplies."""
        self.gain = kernel._drift(dimension) / _mean(calm, directions[0] * self._z[0])
        """By how much the wind is raised to keep the drift."""

    def raised(self, wind: Array) -> Array:
        """The wind, whose first axis is its components, times the gain but never above 1."""
        return wind * _STRONGEST / np.maximum(1 / self.gain, np.sqrt(wind[0] ** 2 + wind[1] ** 2))

    def in_wind(self, wind: Array) -> Array:
        """The stencil in a uniform wind. The drift that a wind of 1 cannot give comes from a shift."""
        strength = np.hypot(*wind)
        if self.gain * strength <= 1:
            return self.terms[0] + np.tensordot(self.raised(wind), self.terms[1:], 1)
        along, across = np.tensordot([wind, [-wind[1], wind[0]]], self._z, 1) / strength
        shift, length, breadth = 0.0, 1.0, 1.0
        for _ in range(2 * _ITERATIONS):
            calm, directions = self._sampled(np.array([(along - shift) / length, across / breadth]))
            stencil = calm * (1 + _STRONGEST * directions[0])
            shift += self._kernel._drift(self._dimension) * strength - _mean(stencil, along)
            length *= np.sqrt(self._variance / _mean(stencil, along**2))
            breadth *= np.sqrt(self._variance / _mean(stencil, across**2)) if self._dimension == 2 else 1
        return stencil / self._integral(stencil)

    def _sampled(self, z: Array) -> tuple[Array, Array]:
        """The kernel's shape at these points, and the directions e there."""
        kernel, r = self._kernel, np.hypot(*z)
        # A jump at the rim is spread over one spacing, so that it falls evenly on the nodes.
        covered = np.clip((kernel.radius - r) / self._spacing + 0.5, 0, 1) * self.support
        return kernel._shape(np.minimum(r, kernel.radius)) * covered, z / np.maximum(r, self._spacing / 2)

    def _integral(self, stencil: Array) -> float:
        return float(stencil.sum() * self._spacing**self._dimension)


def _mean(stencil: Array, values: Array) -> float:
    return float((stencil * values).sum() / stencil.sum())
