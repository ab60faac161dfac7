"""Every key of a scenario. docs/scenarios.md describes them, and they are promised for good."""
# ruff: noqa: RUF012 - pydantic copies a default for each instance

from collections.abc import Iterator
from typing import Annotated, Any

from sirfem.base.errors import InputError
from sirfem.scenario import values
from sirfem.scenario.document import TERMS, Table, leaves
from sirfem.scenario.names import STATE, TIME, Names
from sirfem.scenario.schema import epidemic, land, timing
from sirfem.scenario.schema.barriers import BARRIERS
from sirfem.scenario.schema.ensemble import Ensemble, unused_by_ensembles
from sirfem.scenario.schema.fitting import Fit
from sirfem.scenario.schema.groups import CONTACTS, GROUPS, or_by_group
from sirfem.scenario.schema.running import Output, Run
from sirfem.scenario.schema.trips import TRIPS, trips_name
from sirfem.scenario.section import Section
from sirfem.scenario.values import Compartment, Whole, by

FORMAT = 1


def _parameter_name(name: str, names: Names) -> str:
    names.require_free(name, taken=[*(names.compartments or ()), *names.fields, *names.vectors])
    return name


def _series_name(name: str, names: Names) -> str:
    names.require_free(name, taken=names.parameters)
    return _parameter_name(name, names)


def _field_name(name: str, names: Names) -> str:
    names.require_free(name, taken=names.compartments or ())
    return name


def _sweep(given: Any, names: Names) -> dict[str, list[Any]]:
    if not isinstance(given, dict):
        raise values.wrong("a table", given)
    lists = dict(leaves(given))
    for key, listed in lists.items():
        if not isinstance(listed, list) or not listed:
            raise InputError(f"Give {key} a list of values, such as [0.2, 0.3].")
    return lists


class Recipe(Section):
    """As much of a scenario as `sirfem mesh` reads."""

    format: Whole = FORMAT
    geography: Annotated[Any, by(land.GEOGRAPHIES)]


class Scenario(Recipe):
    title: Annotated[str, by(lambda value, names: value if value == "" else values.text(value, names))] = ""
    geography: Annotated[Any, by(land.GEOGRAPHIES)] = None
    population: Annotated[Any, by(land.population)] = None
    districts: land.Districts | None = None
    observed: land.Observed | None = None
    fields: dict[Annotated[str, by(_field_name)], Annotated[Any, by(land.FIELDS)]] = {}
    parameters: dict[
        Annotated[str, by(_parameter_name)], Annotated[Any, by(or_by_group(values.formula(signed=True)))]
    ] = {}
    series: dict[Annotated[str, by(_series_name)], Annotated[Any, by(timing.SERIES)]] = {}
    contacts: dict[str, Annotated[Any, by(CONTACTS)]] = {}
    barriers: dict[str, Annotated[Any, by(BARRIERS)]] = {}
    kernels: dict[str, Annotated[Any, by(epidemic.KERNELS)]] = {}
    trips: dict[Annotated[str, by(trips_name)], Annotated[Any, by(TRIPS)]] = {}
    groups: Annotated[Any, by(GROUPS)] = None
    model: Annotated[Any, by(epidemic.model)]
    flow: list[epidemic.Flow] = []
    source: list[epidemic.Source] = []
    inflow: list[epidemic.Inflow] = []
    outflow: list[epidemic.Outflow] = []
    diffusion: list[epidemic.Diffusion] = []
    advection: list[epidemic.Advection] = []
    migration: list[epidemic.Migration] = []
    pulse: list[timing.Pulse] = []
    campaign: list[timing.Campaign] = []
    initial: dict[Compartment, Annotated[Any, by(or_by_group(values.formula(STATE, TIME)))]] = {}
    outbreak: list[Annotated[Any, by(epidemic.OUTBREAKS)]] = []
    intervention: list[epidemic.Intervention] = []
    run: Run
    output: Output = Output.model_construct()
    ensemble: Ensemble | None = None
    sweep: Annotated[Any, by(_sweep)] = {}
    fit: Fit | None = None

    @classmethod
    def unknown_key(cls, key: str) -> str:
        homes: dict[str, type[Section]] = {"run": Run, "output": Output, "geography": land.Country}
        for table, section in homes.items():
            if key in section.model_fields:
                return f"This key belongs under [{table}], as {table}.{key}."
        return super().unknown_key(key)

    @classmethod
    def conflicts(cls, good: Table, given: Table, names: Names) -> Iterator[str]:
        yield from unused_by_ensembles(good) if "ensemble" in given else ()
        if names.compartments and not names.has_people and not given.get("initial"):
            yield f"There are no people. Give a country, population.density or initial.{names.compartments[0]}."
        if "compartments" in good.get("model", ()) and not any(given.get(term) for term in TERMS):
            yield "The model has no terms. Declare each with a [[flow]] or the like."
