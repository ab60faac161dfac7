"""Checking a document against the schema, with all of its mistakes told at once."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from sirfem.base.errors import InputError
from sirfem.scenario import values
from sirfem.scenario.advice import in_toml
from sirfem.scenario.document import Table
from sirfem.scenario.names import Names
from sirfem.scenario.schema import FORMAT, Recipe, Scenario
from sirfem.scenario.schema.epidemic import BUILTINS, split_names
from sirfem.scenario.section import mistakes_in

R = TypeVar("R", bound=Recipe)
_MOST_SHOWN = 40


class Mistakes:
    """Gathers what is wrong under each key, to raise it all together."""

    def __init__(self) -> None:
        self._lines: list[str] = []

    def add(self, key: str, message: str) -> None:
        self._lines.append(f"{key}: {message}" if key else message)

    @contextmanager
    def under(self, key: str) -> Iterator[None]:
        """An InputError in the block is this key's mistake."""
        try:
            yield
        except InputError as error:
            self.add(key, in_toml(str(error)))

    def raise_any(self) -> None:
        lines = [line.replace("\n", "\n      ") for line in dict.fromkeys(self._lines)]
        if lines:
            count = "a mistake" if len(lines) == 1 else f"{len(lines)} mistakes"
            more = ["…"] * (len(lines) > _MOST_SHOWN)
            raise InputError("\n  ".join([f"The scenario has {count}:", *lines[:_MOST_SHOWN], *more]))


def scenario_of(document: Table, folder: Path) -> Scenario:
    """The scenario that the tables state. Its paths are relative to the folder."""
    return _checked(Scenario, [document], folder)[0]


def scenarios_of(documents: Sequence[Table], folder: Path) -> list[Scenario]:
    """Several variants of one scenario. A mistake that they share is told once."""
    return _checked(Scenario, documents, folder)


def recipe_of(document: Table, folder: Path) -> Recipe:
    """The geography of a scenario, whose other tables need not be there or be right."""
    others = set(Scenario.model_fields) - set(Recipe.model_fields)
    return _checked(Recipe, [{key: each for key, each in document.items() if key not in others}], folder)[0]


def _checked(kind: type[R], documents: Sequence[Table], folder: Path) -> list[R]:
    mistakes, found = Mistakes(), []
    for document in documents:
        if isinstance(version := document.get("format"), int) and version > FORMAT:
            raise InputError(
                f"The scenario has format = {version}, and this sirfem reads up to {FORMAT}. Upgrade sirfem."
            )
        try:
            found.append(kind.read(document, _names_in(document, folder)))
        except ValidationError as error:
            for way, message in mistakes_in(error):
                key = ".".join(str(part + 1) if isinstance(part, int) else part for part in way)
                mistakes.add(key if key.isprintable() else repr(key), message)
    mistakes.raise_any()
    return found


def _names_in(document: Table, folder: Path) -> Names:
    geography, model, run, fields = (_table(document, key) for key in ("geography", "model", "run", "fields"))
    box = geography.get("box")
    vectors = [
        name
        for name in fields
        if any(isinstance(_table(fields, name).get(key), list) for key in ("band", "value", "variable"))
    ]
    builtin = BUILTINS.get(str(model.get("builtin")))
    has_land = "geography" in document and box is None
    names = Names(
        folder,
        compartments=builtin.compartments if builtin else split_names(model.get("compartments")) or None,
        parameters=_table(document, "parameters"),
        rates=builtin.single_rates(model) if builtin else (),
        fields=[name for name in fields if name not in vectors],
        vectors=vectors,
        series=list(_table(document, "series")),
        kernels=list(_table(document, "kernels")),
        contacts=list(_table(document, "contacts")),
        barriers=list(_table(document, "barriers")),
        coordinates=("x", "y")[: len(box) if isinstance(box, list) else 2 * ("geography" in document)],
        tables=list(document),
        trips=list(_table(document, "trips")),
        has_land=has_land,
        has_people=has_land or bool(document.get("population")),
    )
    with suppress(InputError):
        names.start_date = values.calendar_date(run.get("start_date"), names)
    with suppress(InputError):
        start, end = (values.moment(each, names) for each in (run.get("start", 0), run.get("end")))
        names.span = (start, end) if start < end else None
    return names


def _table(holder: Table, key: str) -> dict[str, Any]:
    return holder[key] if isinstance(holder.get(key), dict) else {}
