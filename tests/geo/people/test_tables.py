from contextlib import suppress
from datetime import date, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sirfem import InputError
from sirfem.geo.sources import columns, table_files
from sirfem.geo.sources.dates import read_dates
from sirfem.geo.sources.names import NameIndex, folded
from sirfem.geo.sources.tables import TableFile

CLEAN = "name,lon,population\nGyőr,17.635,128265\nÉrd,18.9,1500.5\nTata,18.32,\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(data, **options):
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        return TableFile(path, **options).read(["name", "population"])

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
        "```\n" + CLEAN.replace("\nGyőr", "\n,(degrees),-\nGyőr") + "```\n",
        ",name,name\n" + CLEAN,
        CLEAN + "Source: the census, 2022\n",
        CLEAN.replace("\nGyőr", "\n#adm2+name,#geo+lon,#population\nGyőr"),
        "# a comment, with a comma\n# " + CLEAN.replace("\nTata", "\n# another, too\nTata"),
        CLEAN.replace("\nTata", "\nname,lon,population\nTata"),
        ",name,type,lon,population\n0,Győr,name,17.635,128265\n1,Érd,,18.9,1500.5\n2,Tata,,18.32,\n",
        'name,lon,population\n"1",Győr,17.635,128265\n"2",Érd,18.9,1500.5\n"3",Tata,18.32,NA\n',
        'name,lon,population,note\nGyőr,17.635,128265,"two, or\nthree, lines, a, b"\nÉrd,18.9,1500.5,\nTata,18.32\n',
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
        (b"PAR1\0\0", "as Parquet"),
        ("name,population\na,60.000\nb,40.000\n", "may be 60 or 60000"),
        ("name,lon,population\na,17.5,2.481\nb,18.5,7\n", "may be 2.481 or 2481"),
        ("name,population\na,<5\n", "nodata='<5'"),
        ("name,population\na,-999\n", "nodata=-999"),
        ('name,population,note\na,5,"open\nb,7,x\n', "Line 2 .* quote"),
        ('name,population,note\na,5,x\nb,7,"open', "Line 3 .* quote"),
        ('name,population,note\na,5,"open\nb,7,"x"\nc,1,y\n', "Line 2 .* quote"),
        ('name,population,note\na,5,x\nb,6,"\nc,7,"\nd,8,y\n', "Line 3 .* ditto"),
        ('name,population\na,5\n",6\n",7\nd,8\n', "Line 3 .* ditto"),
        ('name,population\n"a\nb",5\nc,x\n', "Line 4 .* no number"),
    ],
)
def test_what_is_unclear_is_refused_by_name(read, data, message):
    def counts():
        table = read(data)
        return table.counts([table.column("population")], None)

    with pytest.raises(InputError, match=message):
        counts()


def test_the_user_settles_the_decimal_mark(read):
    assert [read("name;population\na;1.234\n", decimal=mark).numbers(1)[0] for mark in ".,"] == [1.234, 1234]


def test_numbers_in_a_data_frame_are_taken_as_they_are():
    table = TableFile({"population": [1.125, 1 / 3, 2.0], "note": ["1,5", "", ""]}, decimal=",").read()
    assert table.numbers(0).tolist() == [1.125, 1 / 3, 2.0]


@pytest.mark.parametrize(
    ("data", "counts"),
    [
        ("name,population\na,2.480\nb,310\n", [2480, 310]),
        ('name,population,wards\na,"14,500","1,2"\nb,"8,200",3\n', [14_500, 8200]),
        ("name,population\na,2.480\nb,0.5\n", [2.48, 0.5]),
        ("wave,name,population\n# 1,a,3\n2,b,4\n", [3, 4]),
    ],
)
def test_counts_are_read_as_counts(read, data, counts):
    table = read(data)
    assert table.counts([table.column("population")], None)[:, 0].tolist() == counts


def test_a_row_that_is_commented_out_is_named(read):
    table = read("name,population\n# a,3\nb,4\n")
    assert len(table) == 1
    assert "Line 2 of table.csv begins with '#'" in table.account.warnings[0]


def test_a_matrix_has_no_headings(tmp_path):
    (tmp_path / "a.csv").write_text("1.5,2\n3,4\n")
    assert TableFile(tmp_path / "a.csv").read(None).block([0, 1]).tolist() == [[1.5, 2], [3, 4]]


def test_too_many_cells_are_refused_before_they_are_stored(read, monkeypatch):
    monkeypatch.setattr(columns, "MAX_CELLS", 11)
    with pytest.raises(InputError, match="the limit is 11"):
        read(CLEAN)


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ({"AGE": "<5"}, [1]),
        ({"age": ["5", "5-9"]}, [2, 4]),
        ({"day": "2026-03", "age": 5}, [2]),
        ({"code": 1}, [1, 2]),
        ({"name": "gyor", "code": "01"}, [1]),
        ({"day": date(2026, 3, 14)}, [3]),
        ({"day": 2026}, [2, 3, 4]),
    ],
)
def test_where_matches_names_codes_and_dates(read, where, kept):
    text = "name,age,code,day,population\nGyőr,<5,01,13/12/2025,1\nÉrd,5,1.0,13/03/2026,2\n"
    assert (
        read(text + "Győr,59,10,14/03/2026,3\nÉrd,5-9,10,15/03/2026,4", where=where).numbers(4).tolist()
        == kept
    )


@pytest.mark.parametrize(
    ("texts", "days"),
    [
        (["21 Sept 2026", "Monday, October 5th, 2026"], ["2026-09-21", "2026-10-05"]),
        (["28-Dec-68", "04-Jan-69"], ["1968-12-28", "1969-01-04"]),
        (["15-Sep-57", "22-Sep-57"], ["1957-09-15", "1957-09-22"]),
        (["25/12/99", "01/01/00"], ["1999-12-25", "2000-01-01"]),
        (["1/22/20", "2/1/20"], ["2020-01-22", "2020-02-01"]),
        (["15/09/14", "22/09/14"], ["2014-09-15", "2014-09-22"]),
        (["2026/03/01 00:00:00+00", "1772928000000", "46096"], ["2026-03-01", "2026-03-08", "2026-03-15"]),
        (["X2026.03.01", "20260308"], ["2026-03-01", "2026-03-08"]),
        (["2026-03", "Apr 2026", "2026M05"], ["2026-03-01", "2026-04-01", "2026-05-01"]),
        (["2020-W53", "2021-W01"], ["2020-12-28", "2021-01-04"]),
        (["2014-W53", "2015-W01"], ["2014-12-28", "2015-01-04"]),
    ],
)
def test_dates(texts, days):
    assert read_dates(texts, "a.csv").days.astype(str).tolist() == days


@given(st.dates(date(1900, 1, 1), date(2100, 1, 1)))
def test_a_week_holds_its_days(day):
    year, week, weekday = day.isocalendar()
    assert read_dates([f"{year}-W{week}"], "", weeks="iso").days[0] == day - timedelta(weekday - 1)
    # An MMWR week is of the year that its Wednesday is in.
    wednesday = day + timedelta(3 - day.isoweekday() % 7)
    text = f"{wednesday.year}-W{(wednesday.timetuple().tm_yday + 6) // 7}"
    assert read_dates([text], "", weeks="mmwr").days[0] == wednesday - timedelta(3)


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["26-03-01", "26-03-08"], "year first or last.*date_format='%y-%m-%d'"),
        (["13/01/2026", "01/14/2026"], "different orders"),
        (["2026-W53", "2025-W53"], "week 53"),
        (["2026-03", "2026-03-08"], "different lengths"),
    ],
)
def test_unclear_dates_are_asked_for(texts, message):
    with pytest.raises(InputError, match=message):
        read_dates(texts, "a.csv")


@given(st.lists(st.text("0123456789-/ WMSept:.", max_size=14), max_size=3), st.sampled_from(["", "week"]))
def test_any_texts_give_dates_or_an_input_error(texts, heading):
    with suppress(InputError):
        assert len(read_dates(texts, "a.csv", heading=heading).days) == len(texts)


def test_a_table_past_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(table_files, "MAX_TABLE_BYTES", 10)
    with pytest.raises(InputError, match="above the limit"):
        read(CLEAN)


@given(st.one_of(st.binary(max_size=60), st.text('population,;\t\n\r" 1.0-#', max_size=60)))
def test_any_bytes_give_a_table_or_an_input_error(read, data):
    with suppress(InputError):
        table = read(data)
        assert all(len(table.numbers(i)) == len(table) for i in range(len(table.headings)))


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
    assert {folded(code) for code in ("1", "01", "1.0", "'001", '="01"', "１")} == {"1"}


@pytest.mark.parametrize(
    "pair",
    [("1.0", "10"), ("1.1", "11"), ("-1", "1"), ("पुणे", "पाणी"), ("ตาก", "ตัก"), ("น่าน", "นาน"), ("ガ", "カ")],
)
def test_folding_keeps_other_words_and_codes_apart(pair):
    assert folded(pair[0]) != folded(pair[1])


def test_accents_tell_namesakes_apart_and_their_absence_does_not():
    index = NameIndex([("Komló", 0), ("Kömlő", 1)])
    assert [index.find(name) for name in ("KÖMLŐ", "komló", "Komlo")] == [[1], [0], [0, 1]]
