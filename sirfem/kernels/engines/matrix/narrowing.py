"""The width correction: each row's kernel is narrowed by the variance that interpolation adds there.

The narrowed kernel is G(S⁻¹z)/det S, with S² = 1 − V/σ², where V is the added covariance and σ² the
kernel's own variance along an axis. Its wind is S⁻¹w, which keeps the drift. A symmetric matrix is held
as (xx, xy, yy), each over the rows.
"""

from dataclasses import dataclass

import numpy as np

from sirfem.base.space import Array
from sirfem.kernels.engines.cells import Flags
from sirfem.kernels.kernel import Integrand
from sirfem.kernels.profiles import Radial
from sirfem.kernels.wind import strength

# This is what δ/h = 1 needs. Narrower, the kernel would lie within the cells around its vertex, where the
# added variance is no longer the cells' mean.
_NARROWEST = 0.55


@dataclass(frozen=True)
class Narrowed:
    integrand: Integrand
    shift: Array
    """How far downwind each row's kernel is moved."""
    reach: Array
    least_reach: Array


def narrow(kernel: Radial, dimension: int, added: Array, wind: Array, coastal: Flags) -> Narrowed:
    """The kernels which, with the covariance `added`, have the true kernel's drift and second moments."""
    variance, drift = kernel._variance(dimension), kernel._drift(dimension)
    stretch, widest, narrowest = _inverse_root(added / variance)
    raised = _times(stretch, wind)
    shift = np.zeros_like(wind)

    # The drift that a strong wind is not raised to give comes from a shift, which adds to the second moments
    # in turn. Near a coast a shift could take the kernel out to sea.
    strong = np.flatnonzero(strength(wind) > 0.5 + 1e-9)
    if len(strong):
        w, inland = wind[:, strong], ~coastal[strong]
        excess = inland * drift**2 * (1 - _share(w, raised[:, strong], inland) ** 2)
        more = added[:, strong] + excess * np.array([w[0] * w[0], w[0] * w[1], w[1] * w[1]])
        stretch[:, strong], widest[strong], narrowest[strong] = _inverse_root(more / variance)
        wanted = _times(stretch[:, strong], w)
        share = _share(w, wanted, inland)
        raised[:, strong] = share * wanted
        # The support stays within the kernel's radius.
        room = kernel.radius * (1 - widest[strong]) / strength(w)
        shift[:, strong] = inland * np.minimum(drift * (1 - share), room) * w

    integrand = kernel._stretched(dimension, list(stretch), 1 / (widest * narrowest), raised)
    return Narrowed(integrand, shift, kernel.radius * widest, kernel.radius * narrowest)


def _inverse_root(loss: Array) -> tuple[Array, Array, Array]:
    """S⁻¹ for S² = 1 − loss, and the larger and the smaller eigenvalue of S."""
    mean, half_difference = (loss[0] + loss[2]) / 2, (loss[0] - loss[2]) / 2
    spread = np.sqrt(half_difference**2 + loss[1] ** 2)
    widest = np.sqrt(np.clip(1 - mean + spread, _NARROWEST**2, 1))
    narrowest = np.sqrt(np.maximum(1 - mean - spread, _NARROWEST**2))
    middle = (1 / narrowest + 1 / widest) / 2
    slope = (1 / narrowest - middle) / (spread + 1e-300)
    stretch = np.array([middle + slope * half_difference, slope * loss[1], middle - slope * half_difference])
    return stretch, widest, narrowest


def _times(matrix: Array, vector: Array) -> Array:
    return matrix[:2] * vector[0] + matrix[1:] * vector[1]


def _share(wind: Array, wanted: Array, inland: Flags) -> Array:
    """How much of the wanted wind a row gets.

    The front against the wind lives on 1 − |w|. So above ½ a wind is raised less and less, and at 1 not at all.
    """
    given, goal = strength(wind), strength(wanted)
    allowed = given + (goal / given - 1) * np.minimum(given, 1 - given)
    return np.where(inland, allowed, np.minimum(goal, 1)) / goal
