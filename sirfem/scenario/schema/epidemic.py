"""The tables that say what happens: kernels, the model and its terms, outbreaks and interventions."""

import math
from collections.abc import Iterator
from typing import Annotated, Any, ClassVar

from sirfem.base.errors import InputError, unknown_name
from sirfem.scenario import values
from sirfem.scenario.document import Table
from sirfem.scenario.names import STATE, TIME, Names
from sirfem.scenario.schema.barriers import BarrierNames
from sirfem.scenario.schema.groups import ContactsName
from sirfem.scenario.schema.land import Listing, OnLand
from sirfem.scenario.section import Section, by_key, by_value
from sirfem.scenario.values import (
    Amount,
    Boundary,
    Coefficient,
    Coefficients,
    Compartment,
    Density,
    Flag,
    KernelName,
    Member,
    Moment,
    Place,
    Positive,
    Rate,
    Text,
    Whole,
    by,
    one_of,
)


class _InSpace(Section):
    @classmethod
    def conflicts(cls, good: Table, given: Table, names: Names) -> Iterator[str]:
        try:
            names.require_mesh("This")
        except InputError as error:
            yield str(error)


class DiscRule(Section):
    name: Annotated[str, by(one_of("disc rule", "gauss-legendre", "elhay-kautsky"))]
    radial: Whole
    angular: Whole
    interpolation: Annotated[str, by(one_of("interpolation", "linear", "spline", "pchip", "makima"))] = (
        "linear"
    )


def _method(value: Any, names: Names) -> Any:
    by_name = one_of("method", "auto", "element", "corrected", "two-level")
    return (DiscRule.read if isinstance(value, dict) else by_name)(value, names)


def _vector(value: Any, names: Names) -> Any:
    if isinstance(value, str) and value in names.vectors:
        return value
    wanted = "[eastward, northward], or the name of a field with two parts"
    lengths = [len(names.coordinates)] if names.coordinates else [1, 2]
    return values.list_of(values.formula(STATE, signed=True), wanted, lengths)(value, names)


def _wind(value: Any, names: Names) -> Any:
    parts = _vector(value, names)
    if (strength := math.hypot(*(each for each in parts if isinstance(each, float)))) > 1 + 1e-12:
        raise InputError(f"The wind has the strength {strength:.3g}, and may have 1 at most. Scale it down.")
    return parts


class Kernel(_InSpace):
    shape: Text
    wind: Annotated[Any, by(_wind)] = None
    method: Annotated[Any, by(_method)] = "auto"


class _Compact(Kernel):
    radius: Positive


class _Decaying(Kernel):
    scale: Positive
    radius: Positive | None = None


class _PowerLaw(_Decaying):
    exponent: Positive = 3.0


class _Overland(_InSpace):
    shape: Text
    scale: Positive
    order: Whole = 2
    wind: Annotated[Any, by(_vector)] = None
    barriers: BarrierNames = ()


SHAPES: dict[str, type[Section]] = {
    "cone": _Compact,
    "top_hat": _Compact,
    "gaussian": _Decaying,
    "exponential": _Decaying,
    "power_law": _PowerLaw,
    "overland": _Overland,
}
KERNELS = by_value("shape", SHAPES)


def split_names(value: Any) -> tuple[str, ...] | None:
    """The names in "S I R" or ["S", "I", "R"]; None for anything else."""
    listed = value.replace(",", " ").split() if isinstance(value, str) else value
    return (
        tuple(listed) if isinstance(listed, list) and all(isinstance(each, str) for each in listed) else None
    )


def _compartments(value: Any, names: Names) -> tuple[str, ...]:
    if not (listed := split_names(value)):
        raise values.wrong('names, such as "S I R"', value)
    for index, name in enumerate(listed):
        names.require_free(name, taken=listed[:index])
    return listed


def _environment(value: Any, names: Names) -> list[str]:
    return [values.compartment(each, names) for each in _compartments(value, names)]


def _zero_on_boundary(value: Any, names: Names) -> Any:
    return value is not False and values.boundary("on_boundary" if value is True else value, names)


class _Model(Section):
    zero_on_boundary: Annotated[Any, by(_zero_on_boundary)] = False


class Declared(_Model):
    compartments: Annotated[Any, by(_compartments)]
    environment: Annotated[Any, by(_environment)] = ()


class Builtin(_Model):
    compartments: ClassVar[tuple[str, ...]] = ("S", "I", "R")
    environment: ClassVar[tuple[str, ...]] = ()
    builtin: Text

    @classmethod
    def single_rates(cls, given: Table) -> list[str]:
        """The rates that have one value, given or by default, so that an intervention can switch them."""
        rates = {key: given.get(key, field.default) for key, field in cls.model_fields.items()}
        others = ("builtin", "kernel", "contacts", "frequency_dependent", "zero_on_boundary")
        return [
            key for key, value in rates.items() if key not in others and not isinstance(value, dict | None)
        ]


class _Mixing(Builtin):
    contacts: ContactsName = None


class _NonlocalSir(_Mixing):
    kernel: KernelName
    contact: Coefficient
    recovery: Coefficient
    vaccination: Coefficient = 0.0
    frequency_dependent: Flag = False


class _Lssir(Builtin, _InSpace):
    theta: Coefficient
    phi: Coefficient
    recovery: Coefficient


class _Dssir(_Mixing, _InSpace):
    contact: Coefficient
    recovery: Coefficient
    diffusivity: Coefficients


class _Seir(_Mixing):
    contact: Coefficient
    incubation: Coefficient
    recovery: Coefficient
    vaccination: Coefficient = 0.0
    immunity_loss: Coefficient = 0.0
    kernel: KernelName | None = None


class _Seircv(_Seir):
    compartments = ("S", "E", "I", "R", "C", "V")
    environment = ("V",)
    births: Coefficient
    mortality: Coefficients
    reservoir_contact: Coefficient
    shedding: Coefficient
    decay: Coefficient
    fatality: Coefficient = 0.0
    vaccine_waning: Coefficient = 0.0
    vaccine_leak: Coefficient = 0.0
    reservoir_diffusivity: Coefficient = None


class _Ebola(_Seir):
    compartments = ("S", "E", "I", "C", "R", "Q", "V")
    clearance: Coefficient
    fatality: Coefficient
    carrier_contact: Coefficient = 0.0
    quarantine: Coefficient = 0.0
    quarantine_recovery: Coefficient = 0.0
    quarantine_fatality: Coefficient = 0.0
    mortality: Coefficients = 0.0
    migration: Coefficients = None
    census: Density = None

    @classmethod
    def conflicts(cls, good: Table, given: Table, names: Names) -> Iterator[str]:
        if ("kernel" in given) != ("migration" in given):
            yield "Migration needs both kernel, how far people go, and migration, how often."


BUILTINS: dict[str, type[Builtin]] = {
    "nonlocal_sir": _NonlocalSir,
    "lssir": _Lssir,
    "dssir": _Dssir,
    "seircv": _Seircv,
    "ebola": _Ebola,
}


def model(given: Any, names: Names) -> Any:
    """A built-in model, or the compartments of one that the scenario's terms declare."""
    built_in = isinstance(given, dict) and "builtin" in given
    kinds: dict[str, type[Section]] = {"builtin": Builtin, "compartments": Declared}
    return (by_value("builtin", BUILTINS) if built_in else by_key(kinds))(given, names)


class _Term(Section):
    label: Text | None = None


class Flow(_Term):
    source: Member
    target: Member | None = None
    rate: Rate
    stages: Whole = 1


class Source(_Term):
    target: Member
    rate: Rate


class Inflow(Source, _InSpace):
    boundary: Boundary = "on_boundary"


class Outflow(_Term, _InSpace):
    source: Member
    rate: Rate
    boundary: Boundary = "on_boundary"


class _Movement(_Term, _InSpace):
    compartment: Annotated[Any, by(values.one_or_more(values.compartment))]
    census: Density = None


class Diffusion(_Movement):
    diffusivity: Rate
    barriers: BarrierNames = ()
    power: Annotated[float, by(values.within(0, 1, strictly=True))] = 1.0


class Advection(_Term, _InSpace):
    compartment: Annotated[Any, by(values.one_or_more(values.compartment))]
    velocity: Annotated[Any, by(_vector)]
    barriers: BarrierNames = ()


class Migration(_Movement):
    kernel: KernelName
    rate: Coefficient


class _Cases(OnLand):
    source: Compartment | None = None
    target: Compartment = "I"
    radius: Positive | None = None

    @classmethod
    def conflicts(cls, good: Table, given: Table, names: Names) -> Iterator[str]:
        if not names.has_land:
            yield "An outbreak needs a country, a boundary or a mesh. Elsewhere, give the cases under [initial]."
            return
        yield from super().conflicts(good, given, names)
        if names.compartments and "target" not in given and "I" not in names.compartments:
            yield "The model has no compartment I. Give target, the one that the first cases are in."
        elif names.compartments and given.get("source", names.compartments[0]) == given.get("target", "I"):
            yield "The first cases would stay where they are. Give a source and a target that differ."


class Outbreak(_Cases):
    where: Place
    count: Amount


class OutbreakTable(_Cases, Listing):
    count: values.Count = None


OUTBREAKS = by_key({"where": Outbreak, "table": OutbreakTable})


def _switched(value: Any, names: Names) -> str:
    known = [*names.parameters, *names.rates]
    if names.compartments is not None and values.text(value, names) not in known:
        raise InputError(
            f"{unknown_name('parameter', value, known)} It must have one value in [parameters] or [model]."
        )
    return str(value)


class Intervention(Section):
    parameter: Annotated[str, by(_switched)]
    after: Coefficient = None
    factor: Coefficient = None
    at: Moment
    until: Moment | None = None
    where: Annotated[Any, by(values.formula(STATE, TIME))] = None

    @classmethod
    def conflicts(cls, good: Table, given: Table, names: Names) -> Iterator[str]:
        if ("after" in given) == ("factor" in given):
            yield "Give either after, the new value, or factor, by which the value is multiplied."
        if {"at", "until"} <= set(good) and values.moment(good["until"], names) <= values.moment(
            good["at"], names
        ):
            yield "until must come after at."
