"""The speed at which an outbreak spreads into uniform country."""

from collections.abc import Callable, Sequence

import numpy as np
import sympy
from scipy.optimize import minimize_scalar
from scipy.sparse.csgraph import shortest_path

from sirfem.analysis.disease_free import given_or_derived
from sirfem.analysis.moment import Densities, Moment, frozen
from sirfem.analysis.next_generation import strains
from sirfem.base.errors import InputError
from sirfem.base.space import Array
from sirfem.operators import Operator
from sirfem.terms.algebra import Algebra, Formula
from sirfem.terms.model import Model
from sirfem.terms.slopes import slope
from sirfem.terms.symbols import Laplacian
from sirfem.terms.term import Movement


def front_speed(
    model: Model,
    disease_free: Densities | None = None,
    *,
    direction: Sequence[float] | float | None = None,
    time: float = 0.0,
) -> float:
    """The linear speed of a flat front, for a model whose population and rates are the same everywhere.

    It is the least of g(λ)/λ, where g is the growth rate of infected that fall off as exp(−λ·distance). It
    is that of the equations on the whole line or plane, so the mesh and its boundary play no part. It is 0
    if the outbreak cannot grow or move, and negative where a wind drives the front back. With several
    strains it is the speed of the foremost.

    :param disease_free: as for `r0`.
    :param direction: a vector along which the front moves; by default the x axis.
    """
    with frozen(model, time, events=True) as moment:
        if model.declared.well_mixed:
            raise InputError("A well-mixed model has no front. Give the model a mesh.")
        unit = _unit(direction, moment.system.space.dimension)
        moment.infection.require_no_jump()
        waves = _Waves(moment, given_or_derived(moment, disease_free))
        cycles = strains(waves.links)
        alone = [_slowest(waves, [rows], unit) for rows in cycles]
        fed_by = np.isfinite(shortest_path(waves.links, unweighted=True))
        speeds = []
        for rows, (speed, steepness) in zip(cycles, alone, strict=True):
            if steepness:
                speeds.append(speed)
                # A strain that is seeded by a flatter front than its own cannot fall off faster than that.
                speeds += [
                    _slowest(waves, [rows, seeding], unit)[0]
                    for seeding, (_, flatter) in zip(cycles, alone, strict=True)
                    if flatter < steepness and fed_by[rows[0], seeding[0]]
                ]
        return max(speeds, default=0.0)


def _slowest(waves: "_Waves", cycles: list[np.ndarray], unit: Array) -> tuple[float, float]:
    """The least g(λ)/λ for the fastest-growing of these strains, and that λ; or two zeros if none grows."""

    def growth(steepness: float) -> float:
        return max(waves.growth(steepness * unit, rows) for rows in cycles)

    def speed(exponent: float) -> float:
        return growth(2**exponent) / 2**exponent

    if growth(0) <= 0:
        return 0.0, 0.0
    # g is convex, so g(λ)/λ falls and then rises; it falls for ever, to 0, if nothing moves.
    turn = next((exponent for exponent in range(-40, 60) if speed(exponent + 1) > speed(exponent)), None)
    if turn is None:
        return 0.0, np.inf
    with np.errstate(invalid="ignore"):
        least = minimize_scalar(speed, bounds=(turn - 1, turn + 1), options={"xatol": 1e-8})
    return float(least.fun), float(2**least.x)


class _Waves:
    """The linearised model on exp(−vector·x), which every operator only multiplies by a number."""

    def __init__(self, moment: Moment, state: Array) -> None:
        self._moment, self._algebra = moment, Algebra(moment.model.compartments)
        self._factors: dict[Formula, Callable[[Array], float]] = {}
        names, densities = moment.model.names, self._algebra.densities
        density = dict(zip(names, densities, strict=True))
        slopes = dict.fromkeys([*names, None], sympy.Integer(0))
        mobilities: dict[Movement, Formula] = {}
        for term in moment.model.declared.movements:
            if term.compartment in moment.infection.names:
                rate = self._algebra.formula(term.rate) * self._algebra.formula(term.pull)
                mobilities[term] = rate
                slopes[term.compartment] += rate * self._net(term.operator) * density[term.compartment]
        for flow in moment.system.flows:
            if flow.boundary is None:
                amount = self._algebra.formula(flow.rate) * density.get(flow.source or "", 1)
                slopes[flow.source] -= amount
                slopes[flow.target] += amount

        rest = {
            density[name]: self._uniform(row, f"The disease-free {name}")
            for name, row in zip(names, state, strict=False)
        }
        for term, rate in mobilities.items():
            if rate != 0 and rate.xreplace(rest) == 0:
                raise InputError(
                    f"The rate of {term} is 0 ahead of the front, which is therefore pushed from behind and has "
                    "no linear speed. Measure its speed in a run."
                )
        infected = moment.infection.names
        matrix = sympy.Matrix([slopes[name] for name in infected]).xreplace(self._operators(rest))
        matrix = sympy.Matrix([[slope(each, density[name]) for name in infected] for each in matrix])
        matrix = matrix.xreplace(rest | self._numbers(matrix))
        self._matrix = sympy.lambdify(list(self._factors), matrix)
        self.links = np.array([[float(not each.is_zero) for each in row] for row in matrix.tolist()])
        """1 where the column's compartment acts on the row's."""

    def growth(self, vector: Array, rows: np.ndarray) -> float:
        """Of the compartments in these rows, by themselves."""
        with np.errstate(all="ignore"):
            matrix = np.array(
                self._matrix(*(factor(vector) for factor in self._factors.values())), dtype=float
            )[np.ix_(rows, rows)]
        return float(np.linalg.eigvals(matrix).real.max()) if np.isfinite(matrix).all() else np.inf

    def _operators(self, rest: dict[Formula, Formula]) -> dict[Formula, Formula]:
        """Each convolution and Laplacian, near the uniform state."""
        replaced: dict[Formula, Formula] = {}
        for symbol, (meaning, formula) in self._algebra.nonlocals.items():
            argument = formula.xreplace(replaced)
            level = argument.xreplace(rest)
            net = self._net(meaning.operator) * (argument - level)
            replaced[symbol] = net if isinstance(meaning, Laplacian) else argument + net
        return replaced

    def _numbers(self, matrix: Formula) -> dict[Formula, Formula]:
        algebra, space = self._algebra, self._moment.system.space
        numbers = {symbol: sympy.Float(float(constant)) for symbol, constant in algebra.constants.items()}
        for symbol, field in algebra.fields.items():
            if matrix.has(symbol):
                numbers[symbol] = self._uniform(space.sample(field, "A field in a rate"), "A rate")
        return numbers | {algebra.time: sympy.Float(self._moment.t)}

    def _net(self, operator: Operator) -> Formula:
        """A symbol for what the operator makes of the wave, less what it makes of a constant."""
        symbol = sympy.Symbol(f"m{len(self._factors)}", real=True)
        still = operator.transform(np.zeros(operator.space.dimension))
        self._factors[symbol] = lambda vector: operator.transform(vector) - still
        return symbol

    def _uniform(self, values: Array, title: str) -> Formula:
        system = self._moment.system
        high = system.space.uniform(values[system.form.free > 0], title)
        return sympy.Float(high) if high else sympy.Integer(0)


def _unit(direction: Sequence[float] | float | None, dimension: int) -> Array:
    try:
        vector = (
            np.eye(dimension)[0] if direction is None else np.atleast_1d(np.array(direction, dtype=float))
        )
    except (TypeError, ValueError):
        vector = np.empty(0)
    if vector.shape != (dimension,) or not 0 < np.linalg.norm(vector) < np.inf:
        example = "1 or -1" if dimension == 1 else "a pair such as (0, 1), for north"
        raise InputError(f"The direction must be {example}, not {direction!r}.")
    return vector / np.linalg.norm(vector)
