"""A scenario's numbers and formulas as UFL, with its interventions switched in."""

import math
from functools import cached_property
from typing import Any, Protocol

import firedrake
import shapely
import ufl

from sirfem import kernels
from sirfem.base.constants import terminals
from sirfem.base.errors import InputError
from sirfem.base.space import Expression, Mesh, VertexSpace
from sirfem.operators.barrier import Barrier
from sirfem.scenario.grammar import OPERATORS, Call, Formula, Tree
from sirfem.scenario.groups import Groups
from sirfem.scenario.schema import Scenario
from sirfem.scenario.schema.barriers import BarrierFile
from sirfem.scenario.schema.epidemic import DiscRule
from sirfem.scenario.timing import make_series
from sirfem.terms.model import Model
from sirfem.terms.rates import quotient, switch, time
from sirfem.terms.symbols import PerGroup

_OPERATIONS = {
    **OPERATORS,
    **{name: getattr(ufl, name) for name in ("exp", "sqrt", "sin", "cos", "tanh")},
    "log": ufl.ln,
    "abs": abs,
    "min": ufl.min_value,
    "max": ufl.max_value,
    "quotient": quotient,
}


class Surroundings(Protocol):
    """What a formula may read of the place."""

    mesh: Mesh
    land: Any
    districts: Any
    fields: dict[str, Expression]

    @property
    def population(self) -> Expression: ...


class Translator:
    """A number that stands alone under a key becomes a Constant, so that a sweep compiles nothing anew."""

    def __init__(self, scenario: Scenario, site: Surroundings) -> None:
        self._scenario, self._site = scenario, site
        self.model: Model
        """To be set before a formula with compartments is met."""
        self.constants: dict[str, firedrake.Constant] = {}
        self.switched: set[str] = set()
        """The names whose interventions have been applied."""
        self.barriers: dict[str, Barrier] = {}
        """Those that have been read."""
        self.series: dict[str, Expression | None] = {}
        """Those that have been made; None while one is being made."""
        self.lags: set[str] = set()
        """The keys whose values are built into the model, although they may have a Constant too."""
        self._parameters: dict[tuple[str, bool], Expression] = {}
        self._operators: dict[str, Any] = {}

    @cached_property
    def groups(self) -> Groups:
        return Groups(self._scenario, self._site.mesh, self.density)

    def rate(self, value: Any, key: str, *, switched: bool = True) -> Expression:
        """Unless `switched`, parameters have the values that they would have without interventions."""
        if isinstance(value, dict):
            parts = {
                name: self.rate(each, f"{key}.{name}", switched=switched) for name, each in value.items()
            }
            return self.groups.value(parts, key)
        if isinstance(value, list):
            listed = [self.translate(x.tree, switched) if isinstance(x, Formula) else x for x in value]
            return self.groups.value(listed, key)
        if isinstance(value, Formula):
            return self.translate(value.tree, switched)
        if key not in self.constants:
            self.constants[key] = firedrake.Constant(value)
        return self.constants[key]

    def density(self, value: float | Formula, name: str) -> Expression:
        """A Function, or for a well-mixed model a number."""
        expression = self.translate(value.tree, False) if isinstance(value, Formula) else value
        if any(isinstance(each, PerGroup) for each in terminals(expression)):
            raise InputError(f"{name} cannot read a parameter by group. Give it as a table by group instead.")
        if self._site.mesh is None:
            try:
                return float(expression)
            except (ArithmeticError, ValueError, TypeError) as error:
                raise InputError(f"{name} has no finite value.") from error
        space = VertexSpace.of(self._site.mesh)
        return space.function(space.sample_non_negative(expression, name), name)

    def intervened(self, name: str, value: Expression) -> Expression:
        """The value with each intervention on this name applied in turn."""
        self.switched.add(name)
        for number, intervention in enumerate(self._scenario.intervention, start=1):
            if intervention.parameter == name:
                given = {
                    key: self.rate(each, f"intervention.{number}.{key}", switched=False)
                    for key, each in intervention.given("parameter").items()
                }
                if "factor" in given:
                    value = value * switch(1.0, given.pop("factor"), **given)
                else:
                    value = switch(value, **given)
        return value

    def operator(self, name: str) -> Any:
        """The kernel or the trips of this name, built once."""
        if name not in self._operators and name in self._scenario.trips:
            arguments = self._scenario.trips[name].arguments()
            self._operators[name] = self._site.districts.trips(population=self._site.population, **arguments)
        if name not in self._operators:
            table = self._scenario.kernels[name]
            arguments = table.given("shape", "method")
            if table.wind is not None:
                arguments["wind"] = self.vector(table.wind)
            if "barriers" in arguments:
                arguments["barriers"] = list(map(self.barrier, table.barriers))
            kernel = getattr(kernels, table.shape.title().replace("_", ""))(**arguments)
            method = table.given().get("method", "auto")
            method = kernels.DiscRule(**method.given()) if isinstance(method, DiscRule) else method
            self._operators[name] = kernels.KernelOperator(kernel, self._site.mesh, method)
        return self._operators[name]

    def vector(self, value: str | list[float | Formula]) -> Any:
        """A field with two parts by its name, or a formula for each axis."""
        if isinstance(value, str):
            return self._site.fields[value]
        return [self.translate(each.tree if isinstance(each, Formula) else each, True) for each in value]

    def barrier(self, name: str) -> Barrier:
        """The barrier of this name, read once."""
        if name not in self.barriers:
            table, key, land = self._scenario.barriers[name], f"barriers.{name}", self._site.land
            detour = math.inf if table.detour is None else self.rate(table.detour, f"{key}.detour")
            if table.until is not None:
                detour = switch(detour, 0.0, at=self.rate(table.until, f"{key}.until"))
            if table.at is not None:
                detour = switch(0.0, detour, at=self.rate(table.at, f"{key}.at"))
            lines = table.lines if isinstance(table, BarrierFile) else shapely.LineString(table.points)
            options = table.given("lines", "points", "detour", "at", "until")
            self.barriers[name] = land.barrier(lines, detour, **options) if land else Barrier(lines, detour)
        return self.barriers[name]

    def translate(self, tree: Tree, switched: bool) -> Expression:
        if isinstance(tree, str):
            return self._named(tree, switched)
        if not isinstance(tree, Call):
            return tree
        first: Any = tree.arguments[0]
        if tree.name == "mix":
            matrix = self.groups.matrix(first) if isinstance(first, str) else first
            return self.model.mix(matrix, self.translate(tree.arguments[1], switched))
        if tree.name == "laplacian":
            return self.model.laplacian(first)
        if tree.name == "delayed":
            return self.model.delayed(self.translate(first, switched), self._lag(tree.arguments[1]))
        if tree.name == "convolve":
            return self.model.convolve(self.operator(first), self.translate(tree.arguments[1], switched))
        if tree.name == "commuting":
            rest = (self.translate(each, switched) for each in tree.arguments[1:])
            return self.model.commuting(self.operator(first), *rest)
        arguments = [self.translate(each, switched) for each in tree.arguments]
        try:
            return _OPERATIONS[tree.name](*arguments)
        except (ArithmeticError, ValueError) as error:  # UFL works out such things as 1/(0*S) at once
            raise InputError(f"The formula has no finite value: {error}") from error

    def one_series(self, name: str) -> Expression:
        """The series of this name, made once."""
        if name not in self.series:
            self.series[name] = None
            try:
                self.series[name] = make_series(name, self._scenario, self, self._site.districts)
            except InputError:
                del self.series[name]
                raise
        if self.series[name] is None:
            raise InputError(f"The series {name} is defined by itself.")
        return self.series[name]

    def _lag(self, lag: Any) -> Any:
        if not isinstance(lag, str):
            return lag
        value, interventions = self._scenario.parameters[lag], self._scenario.intervention
        if not isinstance(value, float) or any(each.parameter == lag for each in interventions):
            raise InputError(f"A lag cannot vary, so parameters.{lag} must be a number with no intervention.")
        self.lags.add(f"parameters.{lag}")
        return value

    def _named(self, name: str, switched: bool) -> Expression:
        if name in self._scenario.parameters:
            if (name, switched) not in self._parameters:
                value = self.rate(self._scenario.parameters[name], f"parameters.{name}", switched=switched)
                self._parameters[name, switched] = self.intervened(name, value) if switched else value
            return self._parameters[name, switched]
        if name in self._scenario.series:
            return self.one_series(name)
        if "[" in name:
            whole, group = self.model.declared.member(name)
            return self.model.declared.symbol(whole)[group]
        if name in self._site.fields:
            return self._site.fields[name]
        if name in ("x", "y"):
            return firedrake.SpatialCoordinate(self._site.mesh)["xy".index(name)]
        if name == "population":
            return self._site.population
        return time if name == "t" else self.model.compartments[self.model.names.index(name)]
