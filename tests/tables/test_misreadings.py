"""Layouts that invite a wrong reading: each is read rightly, or its message leads to that."""

import datetime as dt
import json
import math
import re

import numpy as np
import openpyxl
import pytest

import jaxepi as je


def by_time(series):
    return {str(time).removesuffix(" 00:00:00"): value for time, value in series.items()}


def advised(message, name, which=0):
    """An option with one of the values that a message gives for it."""
    start = list(re.finditer(rf"\b{name}=", str(message)))[which].end()
    return {name: json.JSONDecoder().raw_decode(str(message)[start:])[0]}


def complaint(reader, *arguments, **options):
    with pytest.raises((je.InputError, UserWarning)) as raised:
        reader(*arguments, **options)
    return str(raised.value)


@pytest.mark.parametrize("top", [",2019,,,2020,,", ",,2019,,,2020,", "Area,,,2019,,,2020"])
def test_a_heading_may_stand_anywhere_over_its_columns(read, top):
    text = f"{top}\n,Low,Estimate,High,Low,Estimate,High\nA,1,2,3,4,5,6\n"
    found = [read(text, bound=bound).to_dict() for bound in ("lower", None, "upper")]
    assert found == [{2019: n, 2020: n + 3} for n in (1, 2, 3)]
    assert read(f"{top}\nArea,M,F,X,M,F,X\nA,1,2,3,4,5,6\n", value="M").tolist() == [1, 4]
    months = read(f"{top}\nArea,Oct,Nov,Dec,Jan,Feb,Mar\nA,1,2,3,4,5,6\n")
    assert (len(months), months["2019-10-01"], months["2020-01-01"]) == (6, 1, 4)


def test_headings_need_not_be_placed_alike(read):
    assert read(",2019,,,,2020,\nArea,M,F,X,M,F,X\nA,1,2,3,4,5,6\n", value="M").tolist() == [1, 4]


def test_a_season_over_its_first_month_keeps_the_rest(read):
    found = read(",2018,,2019\nArea,Dec,Jan,Dec\nA,1,2,3\n", ranges="start")
    assert by_time(found) == {"2018-12-01": 1, "2019-01-01": 2, "2019-12-01": 3}


def test_centred_groups_of_a_long_table(read):
    text = ",,Cases,,,Deaths,\nYear,M,F,X,M,F,X\n2019,1,2,3,4,5,6\n"
    assert [read(text, "Year", f"{each} / M").item() for each in ("Cases", "Deaths")] == [1, 4]


def test_a_column_before_the_first_group_is_not_drawn_into_it(read):
    text = ",,Cases,,,Deaths,,\nYear,All,M,F,All,M,F,All\n2019,9,1,2,3,4,5,6\n"
    assert read(text, "Year", "Cases / All").item() == 3


@pytest.mark.parametrize(
    "header",
    [
        *(f"2018,2019,{h}" for h in ("Est. 2020", "Jan-Jun 2020", "2020 total", "Year to date")),
        *(f"{h},2018,2019" for h in ("<2018", "Prior to 2018", "2010-2017")),
        "Jan 2020,Feb 2020,Provisional Mar 2020",
        "2020-W01,2020-W02,Latest",
    ],
)
def test_a_column_at_either_end_is_not_dropped_silently(read, header):
    text = f"Area,{header}\nN,1,2,3\n"
    assert len(read(text, **advised(complaint(read, text), "exclude"))) == 2


@pytest.mark.parametrize("heading", ["2019 rank", "Change 2018-2019", "Total", "Population"])
def test_a_column_about_the_times_is_no_lost_time(read, heading):
    assert read(f"Area,2018,2019,{heading}\nN,1,2,3\n").tolist() == [1, 2]


@pytest.mark.parametrize("label", ["2020 (prov)", "Provisional 2020", "*2020 (est.)", "2020p"])
def test_a_year_with_a_remark_can_be_renamed(read, label):
    for text in (f"Area,2018,2019,{label}\nN,1,2,3\n", f"Year,n\n2018,1\n2019,2\n{label},3\n"):
        assert read(text, **advised(complaint(read, text), "rename"))[2020] == 3
    grid = f"Year,Jan,Feb\n2019,1,2\n{label},3,4\n"
    assert read(grid, **advised(complaint(read, grid), "rename"))["2020-02-01"] == 4


@pytest.mark.parametrize("label", ["<2018", "Jan-Jun 2020", "YTD 2020"])
def test_part_of_a_year_is_not_offered_as_the_year(read, label):
    assert "rename" not in complaint(read, f"Area,2018,2019,{label}\nN,1,2,3\n")


@pytest.mark.parametrize("note", ["", "*2019,provisional\n", "* 2019 is provisional\n"])
@pytest.mark.parametrize("mark", ["*", "† "])
def test_a_footnote_mark_may_come_before_a_time(read, mark, note):
    assert read(f"Year,n\n2018,1\n{mark}2019,2\n{note}").to_dict() == {2018: 1, 2019: 2}


@pytest.mark.parametrize("label", ["*3", "Provisional: 2019"])
def test_a_note_with_a_value_is_pointed_out(read, label):
    assert "is not a time" in complaint(read, f"t,n\n1,1\n2,2\n{label},3\n")


def areas(rows):
    lines = (f"{t},{name},{n:g}\n" for name, row in rows.items() for t, n in enumerate(row))
    return "day,area,n\n" + "".join(lines)


@pytest.mark.parametrize("gap", [None, "All of it", "North", "a1"])
@pytest.mark.parametrize(("count", "times", "shuffled"), [(4, 6, 0), (9, 8, 1), (40, 60, 1)])
def test_totals_are_found_wherever_they_stand(read, count, times, shuffled, gap):
    rng = np.random.default_rng(0)
    parts = rng.integers(100, 900, (count, times)).astype(float)
    rows = {f"a{i}": row.copy() for i, row in enumerate(parts)}
    rows |= {"North": parts[:2].sum(0), "South": parts[2:].sum(0), "All of it": parts.sum(0)}
    expected = parts.sum(0)
    if gap:
        rows[gap][-1] = math.nan
        expected[-1] = math.nan if gap == "a1" else expected[-1]
    text = areas({k: rows[k] for k in (rng.permutation(list(rows)) if shuffled else rows)})
    for options in ({}, {"exclude": ["All of it"]}):
        with pytest.warns(UserWarning, match="looks like a total.*left out"):
            np.testing.assert_array_equal(read(text, duplicates="sum", **options), expected)


@pytest.mark.parametrize("mean", [3, 30, 3000])
def test_independent_counts_are_all_added(read, mean):
    rng = np.random.default_rng(mean)
    parts = rng.poisson(mean * rng.uniform(0.2, 2, (15, 1)), (15, 8))
    found = read(areas(dict(enumerate(parts))), value="n", duplicates="sum")
    assert found.tolist() == list(parts.sum(0))


def test_two_breakdowns_in_one_column_are_not_added(read):
    men, women, young = np.random.default_rng(0).integers(300, 600, (3, 5))
    rows = {"M": men, "F": women, "young": young, "old": men + women - young, "Total": men + women}
    options = {"duplicates": "sum"}
    options |= advised(complaint(read, areas(rows), **options), "where")
    assert read(areas(rows), **options).tolist() == list(men + women)


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["12/27/68", "1/3/69"], {}, ["1968-12-27", "1969-01-03"]),
        (["1/3/69", "12/27/68"], {"time_format": "%m/%d/%y"}, ["1969-01-03", "1968-12-27"]),
        (["13-Jan-67", "20-Jan-67"], {}, ["1967-01-13", "1967-01-20"]),
        (
            [f"1 Jul {year % 100:02}" for year in range(1944, 2021)],
            {},
            [f"{year}-07-01" for year in range(1944, 2021)],
        ),
    ],
)
def test_the_century_is_asked_for(read, cells, options, expected):
    text = "date,n\n" + "".join(f"{cell},{i}\n" for i, cell in enumerate(cells))
    found = read(text, **options, **advised(complaint(read, text, **options), "year"))
    assert by_time(found) == {day: i for i, day in enumerate(expected)}


def test_dates_that_a_spreadsheet_swapped_are_pointed_out(tmp_path):
    for stored, name in ((dt.date(2020, 12, 3), "swapped"), (dt.date(2020, 3, 12), "sound")):
        book = openpyxl.Workbook()
        for row in (["date", "n"], [stored, 1], ["13/03/2020", 2]):
            book.active.append(row)
        book.save(tmp_path / f"{name}.xlsx")
    assert "may have swapped" in complaint(je.read_series, tmp_path / "swapped.xlsx")
    assert je.read_series(tmp_path / "sound.xlsx").tolist() == [1, 2]


def test_the_turn_of_the_millennium_needs_no_century(read):
    assert list(by_time(read("date,n\n12/31/99,1\n1/1/00,2\n"))) == ["1999-12-31", "2000-01-01"]


@pytest.mark.parametrize(
    ("header", "row", "expected"),
    [
        ("Lower,Upper,a,Lower,Upper,b", "30,70,50,3,7,5", [30, 3]),
        ("Lower,Upper,a,Lower,Upper,b", "30,70,,3,7,", [30, 3]),
        ("size,Lower,Upper,a,Lower,Upper,b", "900,30,70,50,3,7,5", [30, 3]),
        ("a,Lower,Upper,b,Lower,Upper,size", "50,30,70,5,3,7,900", [30, 3]),
    ],
)
def test_bounds_on_either_side_of_their_value(read, header, row, expected):
    text = f"year,{header}\n2000,{row}\n"
    assert [read(text, value=each, bound="lower").item() for each in "ab"] == expected


STACKED = "Cases\nYear,n\n2010,5\n2011,6\n\n{}\nYear,n\n2012,1\n2013,2\n"


def test_tables_with_different_titles_are_not_joined_silently(read):
    text = STACKED.format("Deaths")
    found = [read(text, **advised(complaint(read, text), "rows", i)).tolist() for i in range(3)]
    assert found == [[5, 6], [1, 2], [5, 6, 1, 2]]


@pytest.mark.parametrize("title", ["", "Cases (continued)", "Page 2 of 2", "Cases, 2012"])
def test_the_pages_of_one_table_are_joined(read, title):
    assert read(STACKED.format(f'"{title}"')).tolist() == [5, 6, 1, 2]


WEEKS = {"2020-12-21": 1, "2020-12-28": 2, "2021-01-04": 3, "2021-01-11": 4}


@pytest.mark.parametrize(
    "text",
    [
        "Year,Week,n\n2020,52,1\n,53,2\n,1,3\n,2,4\n",
        "Year,Week,n\n2020/21,52,1\n,53,2\n,1,3\n,2,4\n",
        ",2020,,2021,\nArea,52,53,1,2\nA,1,2,3,4\n",
        "Area,2020,2020,2021,2021\n,52,53,1,2\nA,1,2,3,4\n",
        "week,n\n2020.52,1\n2020.53,2\n2021.01,3\n2021.02,4\n",
        "week,n\n2020.52,1\n2020.53,2\n2021.1,3\n2021.2,4\n",
    ],
)
def test_weeks_that_pass_new_year(read, text):
    where = {"Area": "A"} if "Area" in text else None
    assert by_time(read(text, where=where, weeks="iso")) == WEEKS


@pytest.mark.parametrize(("cells", "first"), [("09 1 11", 9), ("19 2 21", 19), ("1 2 3", 1)])
def test_a_week_whose_zero_was_cut_off(read, cells, first):
    found = read("wk,n\n" + "".join(f"2020.{n},1\n" for n in cells.split()), 1, 2, weeks="iso")
    assert found.index.isocalendar().week.tolist() == [first, first + 1, first + 2]


@pytest.mark.parametrize(
    ("text", "name", "last"),
    [
        ("Area,Jan-20,Feb-20\nN,5,9\n", "time_format", "2020-02-01"),
        ("Area,20-Jan,20-Feb\nN,5,9\n", "time_format", "2020-02-01"),
        (",2020,,2021\nArea,52,53,1\nA,1,5,9\n", "weeks", "2021-01-04"),
        ("Year,1,2,3,4,5,6,7,8,9,10,11,12\n2019" + ",9" * 12, "time_format", "2019-12-01"),
        ("Year,1,2,3\n2019,1,5,9\n", "time_format", "2019-03-01"),
    ],
)
def test_the_advice_on_headings_that_are_numbers_works(read, text, name, last):
    found = by_time(read(text, **advised(complaint(read, text), name)))
    assert found.popitem() == (last, 9)


def test_twelve_numbered_columns_can_still_be_chosen(read):
    assert read("Year,1,2,3,4,5,6,7,8,9,10,11,12\n2019,7,8" + ",9" * 10, "Year", "2").item() == 8


def test_a_total_that_starts_again_is_no_correction(read):
    text = "day,total\n1,90\n2,100\n3,7\n4,15\n"
    options = advised(complaint(read, text, cumulative=True, corrections="earlier"), "corrections")
    np.testing.assert_array_equal(read(text, cumulative=True, **options), [10, math.nan, 8])


def test_absent_rows_may_be_zeros(read):
    found = read("day,age,n\n1,a,1\n1,b,2\n2,b,3\n", by="age", zero=[""])
    assert found.to_numpy().tolist() == [[1, 2], [0, 3]]


@pytest.mark.parametrize("top", ["day,M,,F,\n", "sex,M,,F,\nage"])
@pytest.mark.parametrize("value", [None, [2, 3, 4, 5], {("M", "y"): 2, ("F", "o"): "F / o"}])
def test_two_rows_of_headings_are_two_axes(read, top, value):
    found = read(f"{top},y,o,y,o\n1,5,6,7,8\n", 1, value, by=["sex", "age"])
    expected = {("M", "y"): 5, ("M", "o"): 6, ("F", "y"): 7, ("F", "o"): 8}
    assert found.columns.names == ["sex", "age"]
    kept = value if isinstance(value, dict) else expected
    assert found.loc[1].to_dict() == {key: expected[key] for key in kept}


@pytest.mark.parametrize("cells", ["1a,2b,3", "x,x,3", "1¹,2¹,3¹"])
@pytest.mark.parametrize("column", [0, 2])
def test_a_spoilt_column_of_a_matrix_is_not_taken_for_labels(table, cells, column):
    rows = [[4, 5] for _ in "abc"]
    for label, row, cell in zip("abc", rows, cells.split(","), strict=True):
        row.insert(column, cell)
        row.insert(0, label)
    path = table(",a,b,c\n" + "".join(",".join(map(str, row)) + "\n" for row in rows))
    message = complaint(je.read_array, path)
    assert "is not a number" in message
    assert "missing" not in message


def test_a_reference_date_is_no_stratum(table):
    path = table("Area,Reference date (as of 1 July),age0,age5\nAsh,2020,28,27\nElm,2020,70,69\n")
    assert je.read_array(path, where={"Area": "Elm"}).to_dict() == {"age0": 70, "age5": 69}


def test_row_numbers_are_no_stratum(table):
    path = table("Index,Country,0-4,5-9\n1,Ash,28,27\n2,Elm,70,69\n")
    assert je.read_array(path, where={"Country": "Elm"}).to_dict() == {"0-4": 70, "5-9": 69}
    assert je.read_array(path).loc["Ash"].tolist() == [28, 27]
    path = table("M49,Country,0-4,5-9\n604,Ash,28,27\n404,Elm,70,69\n")
    assert je.read_array(path, **advised(complaint(je.read_array, path), "exclude")).shape == (2, 2)


@pytest.mark.parametrize("first", [0, 1, 15])
def test_an_array_without_a_header_keeps_its_first_row(table, first):
    path = table(f"{first},100\n{first + 1},110\n{first + 2},120\n")
    assert je.read_array(path, 2, by=1).tolist() == [100, 110, 120]


def test_distances_are_no_labels(table):
    distances = [[0, 1, 2], [1, 0, 1], [2, 1, 0]]
    assert je.read_array(table("0,1,2\n1,0,1\n2,1,0\n")).to_numpy().tolist() == distances


@pytest.mark.parametrize("corner", ["", "age"])
def test_labels_that_are_numbers_in_any_order(table, corner):
    found = je.read_array(table(f"{corner},15,0\n0,1,2\n15,3,4\n"))
    assert found.loc[["0", "15"], ["0", "15"]].to_numpy().tolist() == [[2, 1], [4, 3]]


@pytest.mark.parametrize(("cell", "name", "value"), [("x", "zero", 0), ("<5", "censored", 2.5)])
def test_the_advice_on_a_gap_in_an_array_works(table, cell, name, value):
    path = table(f",a,b\na,1,2\nb,3,{cell}\n")
    options = advised(complaint(je.read_array, path), name)
    assert je.read_array(path, **options).loc["b", "b"] == value
