"""A kernel's wind: numbers or UFL, checked and taken at the vertices."""

from typing import Any, TypeAlias

import numpy as np
import ufl

from sirfem.base import constants
from sirfem.base.errors import InputError
from sirfem.base.evaluation import evaluate
from sirfem.base.space import Array, Expression, VertexSpace
from sirfem.operators import advection

Wind: TypeAlias = Any
"""A pair of numbers or UFL scalars, or a UFL vector. On a line it has one component."""

# A unit vector may come out a little longer than 1.
_STRONGEST = 1 + 1e-12
_REMEDY = "Its strength must be at most 1, or the kernel would be negative upwind. Scale it down."


def components(wind: Wind) -> tuple[Expression, ...]:
    """The wind as floats and UFL scalars, one for each axis; nothing for no wind."""
    if wind is None:
        return ()
    parts = advection.components(wind, "wind")
    if all(isinstance(each, float) for each in parts):
        uniform(parts, len(parts))
    return parts


def strength(values: Array) -> Array:
    """The lengths of vectors whose two components run along the first axis."""
    return np.sqrt(values[0] ** 2 + values[1] ** 2)


def is_uniform(wind: tuple[Expression, ...]) -> bool:
    """Whether the wind is the same everywhere."""
    return all(map(constants.is_uniform, wind))


def uniform(wind: tuple[Expression, ...], dimension: int) -> Array:
    """The two components of a wind that is the same everywhere."""
    require_dimension(wind, dimension)
    if not is_uniform(wind):
        raise InputError("This needs a wind that is the same everywhere, but the kernel's varies in space.")
    values = np.zeros(2)
    values[: len(wind)] = [evaluate(ufl.as_ufl(each)) for each in wind]
    if not strength(values) <= _STRONGEST:
        raise InputError(f"The wind has the strength {strength(values):.6g}. {_REMEDY}")
    return values


def at_vertices(wind: tuple[Expression, ...], space: VertexSpace) -> Array:
    """The two components of the wind, each a row over the owned vertices. Collective."""
    if is_uniform(wind):
        return np.repeat(uniform(wind, space.dimension)[:, None], space.size, axis=1)
    values = np.zeros((2, space.size))
    values[: len(wind)] = [space.sample(each, "The wind") for each in wind]
    strengths = strength(values)
    scores = np.where(np.isnan(strengths), np.inf, strengths)
    if space.comm.allreduce(bool((scores > _STRONGEST).any())):
        _, worst, point = space.largest(scores, strengths)
        raise InputError(f"The wind has the strength {worst:.6g} near {space.describe(point)}. {_REMEDY}")
    return values


def require_dimension(wind: tuple[Expression, ...], dimension: int) -> None:
    """Refuse a wind with the wrong number of components."""
    advection.require_dimension(wind, dimension, "wind")
