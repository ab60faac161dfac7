"""The order and the SSP coefficient of a Runge–Kutta scheme, from its Butcher tableau."""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from sirfem.base.errors import InputError
from sirfem.base.space import Array

ROUNDING = 1e-13
TYPED_DIGITS = 1e-8  # tables in papers often stop at ten digits
_HIGHEST_ORDER = 8
BOUNDLESS = 1e6
"""A radius that stands for any."""


def coefficients(name: str, values: Any, dimensions: int) -> Array:
    """A user's coefficients as a finite array."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.ndim != dimensions or not array.size or not np.isfinite(array).all():
        if dimensions == 2:
            raise InputError(
                f"{name} must be a square table of finite numbers. Write out its zeros, as in [[0, 0], [1, 0]]."
            )
        raise InputError(f"{name} must be a list of finite numbers.")
    return array


def order_of(a: Array, b: Array) -> int:
    """The highest order whose conditions, one for each rooted tree, all hold."""
    trees: list[tuple[int, Array, float]] = []  # size, stage weights, density

    def forests(size: int, first: int) -> Iterator[tuple[Array, float]]:
        if size == 0:
            yield np.ones(len(b)), 1.0
        for index in range(first, len(trees)):
            nodes, weights, density = trees[index]
            if nodes <= size:
                yield from ((a @ weights * w, density * d) for w, d in forests(size - nodes, index))

    for order in range(1, _HIGHEST_ORDER + 1):
        grown = [(order, weights, order * density) for weights, density in forests(order - 1, 0)]
        if any(abs(b @ weights - 1 / density) > TYPED_DIGITS for _, weights, density in grown):
            return order - 1
        trees += grown
    return _HIGHEST_ORDER


def euler_form(a: Array, b: Array, radius: float) -> Array:
    """Row i: stage i, or at last the result, as weights of u and of the Euler steps of dt/radius from each stage."""
    stages = len(b)
    butcher = np.zeros((stages + 1, stages + 1))
    butcher[:stages, :stages], butcher[stages, :stages] = a, b
    form = np.column_stack([np.ones(stages + 1), radius * butcher[:, :stages]])
    for row in range(stages + 1):
        form[row] -= radius * butcher[row, :row] @ form[:row]
        form[row] /= 1 + radius * butcher[row, row]
    return form


def ssp_coefficient_of(a: Array, b: Array) -> float:
    """The largest radius at which no weight of `euler_form` is negative."""
    if euler_form(a, b, BOUNDLESS).min() >= -1e-9 and euler_form(a, b, 1e3).min() >= -1e3 * ROUNDING:
        return math.inf
    low, high = 0.0, 1e3 if a.diagonal().any() else len(b) + 1.0
    for _ in range(70):
        middle = (low + high) / 2
        low, high = (middle, high) if euler_form(a, b, middle).min() >= -ROUNDING else (low, middle)
    if low < 1e-4:  # negative weights that vanish with the radius hide under the rounding
        return 0.0
    simple = float(Fraction(low).limit_denominator(100))
    return simple if abs(simple - low) < 1e-9 else low
