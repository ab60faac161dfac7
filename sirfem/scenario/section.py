"""A table of a scenario, which reports all of its mistakes together and in plain words."""

from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, model_validator
from pydantic_core import InitErrorDetails, PydanticCustomError

from sirfem.base.errors import InputError, unknown_name
from sirfem.scenario.document import Table
from sirfem.scenario.names import Names
from sirfem.scenario.values import Check, wrong

Mistake = tuple[tuple[str | int, ...], str]
"""The way to a key, and what is wrong there."""

_WORDING = {
    "missing": "This key is needed, and is missing.",
    "dict_type": "Expected a [table].",
    "list_type": "Expected a list of tables, each of them headed by its [[name]].",
}


class Section(BaseModel):
    """Keys are named like the arguments of the Python function that the table stands for."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    @classmethod
    def conflicts(cls, good: Table, given: Table, names: Names) -> Iterator[str]:
        """What is wrong between the keys. `good` has those of `given` that are right by themselves."""
        return iter(())

    @classmethod
    def unknown_key(cls, key: str) -> str:
        return str(unknown_name("key", key, cls.model_fields))

    @classmethod
    def read(cls, value: Any, names: Names) -> Self:
        return cls.model_validate(value, context=names)

    def given(self, *but: str) -> dict[str, Any]:
        """The keys that the scenario sets, so that Python's own defaults hold for the rest."""
        return {key: value for key, value in self if key in self.model_fields_set and key not in but}

    @model_validator(mode="wrap")
    @classmethod
    def _with_every_mistake(cls, given: Any, validate: Any, info: ValidationInfo) -> Any:
        if not isinstance(given, dict):
            raise wrong("a table", given)
        unknown = [key for key in given if key not in cls.model_fields]
        mistakes: list[Mistake] = [((key,), cls.unknown_key(key)) for key in unknown]
        try:
            section = validate(given)
        except ValidationError as error:
            meant = {(match,) for key in unknown for match in _nearest(key, cls.model_fields)}
            mistakes += [each for each in mistakes_in(error) if each[0] not in meant or each[0][0] in given]
        bad = {way[0] for way, _ in mistakes}
        good = {key: value for key, value in given.items() if key not in bad}
        assert info.context is not None
        mistakes += [((), each) for each in cls.conflicts(good, given, info.context)]
        if mistakes:
            raise _as_error(mistakes)
        return section


def mistakes_in(error: ValidationError) -> list[Mistake]:
    """pydantic's findings in our words."""
    return [
        (
            tuple(part for part in each["loc"] if part != "[key]"),
            _WORDING.get(each["type"], each["msg"].removeprefix("Value error, ")),
        )
        for each in error.errors()
    ]


def by_key(kinds: Mapping[str, type[Section]]) -> Check:
    """For a table whose kind shows in which of some keys it has."""

    def check(given: Any, names: Names) -> Section:
        if not isinstance(given, dict):
            raise wrong("a table", given)
        present = [key for key in kinds if key in given]
        present = present or [match for key in given for match in _nearest(key, kinds, 0.75)][:1]
        # Such as `districts`, which is a kind of field and also an option of another kind.
        chosen = [key for key in present if set(present) <= set(kinds[key].model_fields)]
        if not chosen:
            together = f", not {' and '.join(present)} together" if present else ""
            raise InputError(f"Give one of the keys {', '.join(kinds)}{together}.")
        return kinds[chosen[0]].read(given, names)

    return check


def by_value(key: str, kinds: Mapping[str, type[Section]]) -> Check:
    """For a table that names its kind under a key."""

    def check(given: Any, names: Names) -> Section:
        if not isinstance(given, dict):
            raise wrong("a table", given)
        if key not in given:
            raise _as_error([((key,), f"{_WORDING['missing']} Choose from: {', '.join(kinds)}.")])
        if isinstance(given[key], str) and given[key] in kinds:
            return kinds[given[key]].read(given, names)
        mistakes: list[Mistake] = [((key,), str(unknown_name(key, given[key], kinds)))]
        for meant in _nearest(str(given[key]), kinds):
            try:
                kinds[meant].read({**given, key: meant}, names)
            except ValidationError as error:
                mistakes += mistakes_in(error)
        raise _as_error(mistakes)

    return check


def flattened(value: Any, key: str = "", *, defaults: bool = True) -> Iterator[tuple[str, Any]]:
    """Each value that was given, with its dotted key; without `defaults`, only those that matter."""
    if isinstance(value, Section):
        fields = type(value).model_fields
        value = {
            name: each for name, each in value.given().items() if defaults or each != fields[name].default
        }
        if not value:
            return
    elif isinstance(value, list) and any(isinstance(each, Section) for each in value):
        value = dict(enumerate(value, start=1))
    if isinstance(value, dict) and value:
        for name, each in value.items():
            yield from flattened(each, f"{key}.{name}" if key else name, defaults=defaults)
    else:
        yield key, value


def _nearest(word: str, known: Mapping[str, Any], cutoff: float = 0.6) -> list[str]:
    return get_close_matches(word.casefold(), known, n=1, cutoff=cutoff)


def _as_error(mistakes: list[Mistake]) -> ValidationError:
    details = [
        InitErrorDetails(type=PydanticCustomError("mistake", "{text}", {"text": text}), loc=way, input=None)
        for way, text in mistakes
    ]
    return ValidationError.from_exception_data("scenario", details)
