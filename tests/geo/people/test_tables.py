from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sirfem import InputError
from sirfem.geo.sources import tables
from sirfem.geo.sources.names import NameIndex, folded

CLEAN = "name,lon,population\nGyőr,17.635,128265\nÉrd,18.9,1500.5\nTata,18.32,\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(data, **options):
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        return tables.read_table(path, ["population"], **options)

    return read


@pytest.mark.parametrize(
    "data",
    [
        *(CLEAN.encode(each) for each in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1250", "cp852")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ",").replace("128265", "128.265"),
        CLEAN.replace("128265", '"128,265"'),
        CLEAN.replace("128265", "128\u00a0265").encode("cp1250"),
        CLEAN.replace("18.32,", "18.32,n/a"),
        CLEAN.replace("18.32,", "18.32"),
        "Population, by town\nPopulation,,\n\n" + CLEAN.replace("\n", "\n,,\n"),
        CLEAN.replace("name,lon,population", " NAME ,Lon,POPULATION"),
        CLEAN + "Total,,129765.5\n\nSource: the census\n",
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(read, data):
    table = read(data)
    known = NameIndex([("Győr", 0), ("Érd", 1), ("Tata", 2)])
    assert [known.find(name) for name in table.texts(table.column("name"))] == [[0], [1], [2]]
    assert table.numbers(table.column("lon"), degrees=True).tolist() == [17.635, 18.9, 18.32]
    np.testing.assert_array_equal(table.numbers(table.column("population")), [128265, 1500.5, np.nan])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("name;population\na;1.234\n", r"Line 2 .*'1\.234'.*decimal="),
        ("name,population\na,1,234\n", "Line 2 .* more cells"),
        ("name,population\na,many\n", "'many' under 'population' is no number"),
        ("name,population\na,1e999\n", "is no number"),
        ("name,population\na,-5\n", "is negative"),
        ("name,population\na,1\nb,\n", "Line 3 .* not taken for zero"),
        ("name,populaton\na,1\n", "no column 'population'. Did you mean 'populaton'"),
        ("population,population\n1,2\n", "2 columns called"),
        ("name,population\n", "no rows of data"),
        ("", "no rows of data"),
        (b"PK\x03\x04...", "workbook"),
    ],
)
def test_what_is_unclear_is_refused_by_name(read, data, message):
    def counts():
        table = read(data)
        return table.counts(table.column("population"), None)

    with pytest.raises(InputError, match=message):
        counts()


def test_the_user_settles_the_decimal_mark(read):
    assert [read("name;population\na;1.234\n", decimal=mark).numbers(1)[0] for mark in ".,"] == [1.234, 1234]


def test_numbers_in_a_data_frame_are_taken_as_they_are():
    table = tables.read_table({"population": [1.125, 1 / 3, 2.0], "note": ["1,5", "", ""]})
    assert table.numbers(0).tolist() == [1.125, 1 / 3, 2.0]


def test_a_table_past_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(tables, "MAX_TABLE_BYTES", 10)
    with pytest.raises(InputError, match="above the limit"):
        read(CLEAN)


@given(st.one_of(st.binary(max_size=60), st.text('population,;\t\n\r" 1.0-#', max_size=60)))
def test_any_bytes_give_a_table_or_an_input_error(read, data):
    with suppress(InputError):
        table = read(data)
        assert all(len(table.numbers(i)) == len(table.rows) for i in range(len(table.headings)))


@given(
    st.lists(st.integers(0, 10**11).map(lambda cents: cents / 100), min_size=1, max_size=5),
    st.sampled_from([",.", ".,", " ,"]),
)
def test_grouped_digits_read_back(read, values, marks):
    rows = [f"a;{value:,.2f}".translate(str.maketrans(",.", marks)) for value in values]
    assert read("\n".join(["name;population", *rows])).numbers(1).tolist() == values


def test_folding():
    assert {folded(name) for name in ("N'Zérékoré", "NZEREKORE", "n zérékoré")} == {"nzerekore"}
    assert folded("Łódź") == "lodz"


def test_accents_tell_namesakes_apart_and_their_absence_does_not():
    index = NameIndex([("Komló", 0), ("Kömlő", 1)])
    assert [index.find(name) for name in ("KÖMLŐ", "komló", "Komlo")] == [[1], [0], [0, 1]]
