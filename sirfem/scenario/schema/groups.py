"""The tables of groups and contact matrices, and values by group."""

from collections.abc import Iterator
from typing import Annotated, Any

from sirfem.base.errors import InputError
from sirfem.scenario import values
from sirfem.scenario.document import Table
from sirfem.scenario.names import PARAMETERS, STATE, TIME, Names
from sirfem.scenario.section import Section, by_key
from sirfem.scenario.values import Check, Flag, by, list_of, one_or_more, table_of


def or_by_group(item: Check) -> Check:
    """One value, or a table or a list of them by group."""

    def check(value: Any, names: Names) -> Any:
        if not isinstance(value, dict | list) or "groups" not in names.tables:
            return item(value, names)
        return (table_of if isinstance(value, dict) else list_of)(item, "values by group")(value, names)

    return check


def _part(value: Any, names: Names) -> str | int:
    return value if type(value) is int else values.text(value, names)


def _rows(value: Any, names: Names) -> list[list[float]]:
    rows: list[list[float]] = list_of(list_of(values.within(0), "a row"), "a list of rows")(value, names)
    if any(len(row) != len(rows) for row in rows):
        raise InputError(f"The matrix has {len(rows)} rows, so each needs {len(rows)} numbers.")
    return rows


class _Groups(Section):
    join: Annotated[Any, by(table_of(one_or_more(_part), "a table such as {young = [0, 1, 2]}"))] = None


class _InFile(Section):
    sheet: values.Heading | None = None
    decimal: values.Decimal | None = None


class Shares(_Groups):
    shares: Annotated[
        Any, by(table_of(values.formula(STATE, TIME, PARAMETERS), "a table such as {young = 0.2, old = 0.8}"))
    ]


class Sizes(_Groups, _InFile):
    table: values.File


class _Contacts(Section):
    transpose: Flag = False

    @classmethod
    def conflicts(cls, good: Table, given: Table, names: Names) -> Iterator[str]:
        if "groups" not in names.tables:
            yield "A contact matrix needs [groups]."
        if "weights" in good and "table" in good:
            counts = {len(each) if isinstance(each, list) else 1 for each in (good["weights"], good["table"])}
            if len(counts) > 1:
                yield "Give one weight for each table."


class Rows(_Contacts):
    rows: Annotated[Any, by(_rows)]


class ContactFiles(_Contacts, _InFile):
    table: Annotated[Any, by(one_or_more(values.file))]
    weights: Annotated[Any, by(one_or_more(values.within(0)))] = None


def _contacts(value: Any, names: Names) -> str:
    names.require_contacts(value)
    return str(value)


GROUPS = by_key({"shares": Shares, "table": Sizes})
CONTACTS = by_key({"rows": Rows, "table": ContactFiles})
ContactsName = Annotated[Any, by(_contacts)]
