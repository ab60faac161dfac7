"""A scheme's step as a list of elementary stages, which can be taken forwards and backwards."""

from typing import NamedTuple

import numpy as np

from sirfem.base.space import Array
from sirfem.schemes import pair
from sirfem.schemes.additive import Additive
from sirfem.schemes.imex import ImexEuler
from sirfem.schemes.runge_kutta import RungeKutta
from sirfem.schemes.scheme import Scheme
from sirfem.schemes.tableau import euler_form

Sum = tuple[tuple[float, int], ...]
"""Weights, each with the number of a value: 0 is the state before the step, and k the value of stage k."""


class Stage(NamedTuple):
    """With y the sum `of`, its value is keep·y + h·F(y); or if implicit the Y that is y + h·F(Y)."""

    of: Sum
    time: float
    length: float
    """h, in steps."""
    terms: str = "all"
    """Those in F: all, stiff or other."""
    keep: float = 0.0
    implicit: bool = False


class Outline(NamedTuple):
    stages: list[Stage]
    result: Sum
    linearised: bool = False
    """Whether the scheme's implicit stages are the same as these only where no rate reads the state."""


def outline(scheme: Scheme) -> Outline | None:
    """None for a scheme that is not made of such stages."""
    if type(scheme) is ImexEuler:
        explicit = Stage(((1.0, 0),), 0.0, 1.0, "other", keep=1.0)
        return Outline([explicit, Stage(((1.0, 1),), 1.0, 1.0, "stiff", implicit=True)], ((1.0, 2),), True)
    if type(scheme) is pair.DormandPrince:
        last = scheme.final
        return _from_tableaux({"all": scheme.stages[:last, :last]}, scheme.stages[last, :last])
    if type(scheme) is Additive:
        if scheme.explicit is None:
            return _from_tableaux({"all": scheme.implicit}, scheme.b)
        return _from_tableaux({"stiff": scheme.implicit, "other": scheme.explicit}, scheme.b)
    if type(scheme) is not RungeKutta:
        return None
    a, b, radius = scheme._a, scheme._b, scheme.ssp_coefficient
    if a.diagonal().any() or not radius:
        return _from_tableaux({"all": a}, b)
    # As Euler's steps, the sums are short and keep the sign.
    weights = np.tril(euler_form(a, b, radius))
    weights[weights < 1e-10] = 0.0
    *sums, result = map(_sum, weights / weights.sum(axis=1, keepdims=True))
    times = a.sum(axis=1).tolist()
    return Outline(
        [Stage(of, time, 1 / radius, keep=1.0) for of, time in zip(sums, times, strict=True)], result
    )


def _from_tableaux(tableaux: dict[str, Array], b: Array) -> Outline:
    """Only the first tableau may be implicit."""
    values, stages = np.eye(1 + len(tableaux) * len(b)), []
    slopes = {terms: np.zeros((len(b), len(values))) for terms in tableaux}
    for j in range(len(b)):
        y = values[0] + sum(a[j, :j] @ slopes[terms][:j] for terms, a in tableaux.items())
        for terms, a in tableaux.items():
            length = float(a[j, j])
            stages.append(Stage(_sum(y), float(a[j].sum()), length or 1.0, terms, implicit=length > 0))
            value = values[len(stages)]
            slopes[terms][j], y = ((value - y) / length, value) if length else (value, y)
    return Outline(stages, _sum(values[0] + b @ sum(slopes.values())))


def _sum(weights: Array) -> Sum:
    return tuple((weight, k) for k, weight in enumerate(weights.tolist()) if abs(weight) > 1e-14)
