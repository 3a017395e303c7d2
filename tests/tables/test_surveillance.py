"""Tables in the shapes that agencies publish: no row is dropped, added or swapped silently."""

import csv
import datetime as dt
import math
import re
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import jaxepi as je
from jaxepi._tables import bounds

SHAPES = tomllib.loads((Path(__file__).parent / "shapes.toml").read_text("utf-8"))


def by_time(series):
    return {str(time).removesuffix(" 00:00:00"): value for time, value in series.items()}


def advice(message, *names):
    """The first value that a message gives for each of these options."""
    pattern = r'{}=(\[.*?\]|".*?"|\d+)'
    return tomllib.loads("\n".join(re.search(pattern.format(n), str(message))[0] for n in names))


@pytest.mark.parametrize("name", SHAPES)
def test_published_shapes(read, name):
    shape = SHAPES[name]
    assert by_time(read(shape["text"], **shape.get("options", {}))) == shape["result"]


@pytest.mark.parametrize("name", [name for name in SHAPES if name != "eurostat"])
def test_the_same_shapes_in_a_workbook(tmp_path, name):
    shape, book = SHAPES[name], openpyxl.Workbook()
    for row in csv.reader(shape["text"].splitlines(), delimiter=",;"[";" in shape["text"]]):
        book.active.append([float(c) if re.fullmatch(r"[\d.]*\d", c) else c or None for c in row])
    book.save(tmp_path / "book.xlsx")
    series = je.read_series(tmp_path / "book.xlsx", **shape.get("options", {}))
    assert by_time(series) == shape["result"]


@pytest.mark.parametrize(("weeks", "weekday"), [("iso", 0), ("mmwr", 6)])
def test_week_one_holds_the_fourth_of_january(read, weeks, weekday):
    text = "year,week,n\n" + "".join(f"{year},1,1\n" for year in range(1995, 2030))
    fourths = [dt.datetime(year, 1, 4) for year in range(1995, 2030)]
    firsts = [day - dt.timedelta((day.weekday() - weekday) % 7) for day in fourths]
    assert list(read(text, weeks=weeks).index) == firsts


@pytest.mark.parametrize("cell", ["2020-10", "2020W10", "202010", "Week 10, 2020", "2020-KW10"])
def test_ways_to_write_a_week(read, cell):
    assert by_time(read(f"time;n\n{cell};1\n", weeks="iso")) == {"2020-03-02": 1}


@pytest.mark.parametrize(
    "cell",
    [
        "28 December 2020 to 3 January 2021",
        "28 Dec - 3 Jan 2021",
        "Dec 28–Jan 3, 2021",
        "2020-12-28/2021-01-03",
        "28/12/2020-03/01/2021",
        "28.12.-03.01.2021",
    ],
)
def test_ways_to_write_a_range(read, cell):
    text = f"period;n\n{cell};1\n"
    found = [next(iter(by_time(read(text, ranges=end)))) for end in ("start", "middle", None)]
    assert found == ["2020-12-28", "2020-12-31", "2021-01-03"]


WRAPPING = "YEAR,WEEK,a,b\n2020,52,1,5\n2020,53,2,6\n2021,1,3,7\n"
MONDAYS = {"2020-12-21": 5, "2020-12-28": 6, "2021-01-04": 7}


@pytest.mark.parametrize(
    ("text", "options", "names", "expected"),
    [
        (WRAPPING, {"time": "WEEK", "value": "b"}, ["time", "weeks"], MONDAYS),
        (WRAPPING, {"value": "b"}, ["weeks"], MONDAYS),
        ("week,b\n52,5\n53,6\n1,7\n", {}, ["year", "weeks"], MONDAYS),
        ("KW,b\n52,5\n53,6\n1,7\n", {"time": "KW"}, ["year", "weeks"], MONDAYS),
        ("time,b\n2020-52,5\n2020-53,6\n2021-01,7\n", {}, ["weeks"], MONDAYS),
        ("t,b\n2020-52,5\n2020-53,6\n2021-01,7\n", {"time_format": "%Y-%W"}, ["weeks"], MONDAYS),
        ("c,2020-52,2020-53,2021-01\na,5,6,7\n", {}, ["weeks"], MONDAYS),
        ("Week,2021-01,2021-02\na,7,4\n", {}, ["weeks"], {"2021-01-04": 7, "2021-01-11": 4}),
        ("year_week,n\n2021-02,4\n", {}, ["weeks"], {"2021-01-11": 4}),
        ("year_week,n\n2021-02,4\n", {}, ["time_format"], {"2021-02-01": 4}),
        ("week,n\n2014-W53,4\n", {}, ["weeks"], {"2014-12-28": 4}),
        ("month,n\nDec,4\nJan,2\n", {}, ["year"], {"2020-12-01": 4, "2021-01-01": 2}),
        ("c,Dec,Jan\na,4,2\n", {}, ["year"], {"2020-12-01": 4, "2021-01-01": 2}),
        (
            "c,2019/Jan,2019/Hel,2019/Mar\na,1,2,3\n",
            {},
            ["exclude"],
            {"2019-01-01": 1, "2019-03-01": 3},
        ),
        (
            "c,2019-02-28,2019-02-29,2019-03-01\na,1,2,3\n",
            {},
            ["exclude"],
            {"2019-02-28": 1, "2019-03-01": 3},
        ),
        ("year,n\n2019,1\nUnknown,7\n2020,2\n", {}, ["exclude"], {"2019": 1, "2020": 2}),
        ("month,n\nDec-19,4\nJan-20,2\n", {}, ["time_format"], {"2019-12-01": 4, "2020-01-01": 2}),
        ("year,week,b\n2020,52,5\n2020,53,6\n2020,1,7\n", {"weeks": "iso"}, ["ranges"], MONDAYS),
        ("2019,5\n2020,3\n", {}, ["time", "value"], {"2019": 5, "2020": 3}),
        (SHAPES["two_tables"]["text"], {}, ["rows"], {"2018": 4, "2019": 2}),
        (SHAPES["two_tables"]["text"], {}, ["header"], {"2020": 7, "2021": 3}),
        ("Title\n" * 300 + "year,n\n2019,5\n", {}, ["header"], {"2019": 5}),
        (
            "Title\n" * 1500 + "year;n\n2019;5\n",
            {"time": "year", "value": "n"},
            ["header"],
            {"2019": 5},
        ),
    ],
    ids=lambda each: each[:30] if isinstance(each, str) else "",
)
def test_the_advice_in_an_error_leads_to_the_right_answer(read, text, options, names, expected):
    with pytest.raises(je.InputError) as raised:
        read(text, **options)
    assert by_time(read(text, **options | advice(raised.value, *names))) == expected


@pytest.mark.parametrize("rows", ["2020,53,6\n2020,1,7", "2021,53,6\n2021,1,7"])
def test_a_week_with_its_calendar_year_stays_between_its_neighbours(read, rows):
    with pytest.warns(UserWarning, match="has the calendar year"):
        series = read(f"year,week,b\n2020,52,5\n{rows}\n2021,2,8\n", weeks="iso")
    assert by_time(series) == MONDAYS | {"2021-01-11": 8}


def test_the_year_given_is_the_first_rows_in_either_order(read):
    assert by_time(read("week,b\n1,7\n53,6\n52,5\n", year=2021, weeks="iso")) == MONDAYS
    series = read("day,b\n1 Jan,7\n31 Dec,6\n", year=2021, time_format="%d %b")
    assert by_time(series) == {"2020-12-31": 6, "2021-01-01": 7}


def test_weeks_of_a_season_in_the_order_of_their_numbers_are_refused(read):
    text = "season,week,n\n" + "".join(f"2018/19,{week},1\n" for week in range(1, 53))
    with pytest.raises(je.InputError, match="in which year of the season 2018/19"):
        read(text, ["season", "week"], weeks="iso")


def regions(label, wide, total=(60, 35, 47)):
    rows = {"Ash": (10, 5, 7), label: total, "Elm": (20, 30, 15), "Oak": (30, 0, 25)}
    if wide:
        return "place,2018,2019,2020\n" + "".join(
            f"{k},{a},{b},{c}\n" for k, (a, b, c) in rows.items()
        )
    lines = (f"{k},{2018 + i},{row[i]}\n" for i in range(3) for k, row in rows.items())
    return "place,year,n\n" + "".join(lines)


@pytest.mark.parametrize("wide", [True, False])
@pytest.mark.parametrize("label", ["Total", "Yhteensä", "The Realm", ""])
def test_a_total_is_not_added_to_its_parts(read, label, wide):
    text, options = regions(label, wide), {"duplicates": "sum"} | ({} if wide else {"value": "n"})
    with pytest.warns(UserWarning, match="looks like a total.*left out") as caught:
        assert read(text, **options).tolist() == [60, 35, 47]
    assert read(text, **options, **advice(caught[0].message, "exclude")).tolist() == [60, 35, 47]


def test_a_total_that_is_only_near_the_sum_is_pointed_out(read):
    with pytest.warns(UserWarning, match="'Realm' looks like a total.*counted with them"):
        read(regions("Realm", True, (61, 35, 48)), duplicates="sum")


def test_subtotals_are_left_out_too(read):
    rows = ["World,66,57,74", "North,30,35,22", "a,10,5,7", "b,20,30,15", "South,36,22,52"]
    text = "\n".join(["place,2018,2019,2020", *rows, "c,30,1,25", "d,6,21,27"])
    with pytest.warns(UserWarning, match=r'exclude=\["World", "North", "South"\]'):
        assert read(text, duplicates="sum").tolist() == [66, 57, 74]


@pytest.mark.parametrize(
    ("text", "options", "message", "expected"),
    [
        ("c,2018,2O19x,2020\na,1,2,3\n", {}, "under '2O19x'|'2O19x' is not", [1, 3]),
        ("year,Jan,Feb,Maalis\n2019,1,2,3\n", {}, "under 'Maalis'", [1, 2]),
        ("year,n\n2019,1\nYear not known,7\n", {}, "'Year not known' is not a time", [1]),
        (
            "id,date,x\n1,2020-03-01,\n2,,a\n3,NA,b\n",
            {"duplicates": "count"},
            "2 rows have no",
            [1],
        ),
    ],
)
def test_what_is_left_out_is_named(read, text, options, message, expected):
    with pytest.raises((UserWarning, je.InputError), match=message) as raised:
        read(text, **options)
    assert read(text, **options, **advice(raised.value, "exclude")).tolist() == expected


@pytest.mark.parametrize("header", ["iso3,M49,X2019,X2020", "iso3,M49,2019,2020"])
def test_a_code_is_no_failed_heading(read, header):
    assert read(f"{header}\nAAA,4,1,2\n").tolist() == [1, 2]


def test_the_first_row_of_a_table_with_no_header_is_kept(read):
    assert read("Ash,2020-03-01,5\nAsh,2020-03-02,7\n", 2, 3).tolist() == [5, 7]
    with pytest.raises(je.InputError, match="'about 5' is not a number"):
        read("2019,about 5\n2020,7\n", 1, 2)
    with pytest.raises(je.InputError, match="2019' is not a year"):
        read("c. 2019,5\n2020,7\n", 1, 2)


def test_a_part_that_equals_two_others_is_kept_if_the_total_needs_it(read):
    text = "age,2018,2019,2020\n00+,100,200,300\na,20,40,60\nb,50,100,150\nc,30,60,90\n"
    with pytest.warns(UserWarning, match=r'exclude=\["00\+"\]'):
        assert read(text, duplicates="sum").tolist() == [100, 200, 300]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("day,g,n\n1,a,1\n1,b,2\n2,a,3\n", {"cumulative": True}, "fewer running totals .* at 2"),
        ("g,h,2019,2020\na,x,1,2\n,y,3,4\n", {"where": {"g": "a"}}, "row 3: 'g' is blank"),
        ("day,n\n1,4\n2,5\nDay unknown here: all,7\n", {}, "is not a time"),
        (
            "onset\n2020-03-01\n2002-03-02\n2020-03-03\n",
            {"duplicates": "count"},
            "between 2002-03-02 and 2020-03-01",
        ),
    ],
)
def test_rows_that_may_spoil_a_sum_are_pointed_out(read, text, options, message):
    with pytest.warns(UserWarning, match=message):
        read(text, **{"duplicates": "sum"} | options)


GROUPED = "Date,Tested,,In hospital,\n,Positive,Total,Confirmed,Total\n2020-03-01,1,2,3,4\n"


def test_a_heading_over_sub_columns_is_not_its_first(read):
    with pytest.raises(je.InputError, match="'Tested / Positive', 'Tested / Total'"):
        read(GROUPED, "Date", "Tested")
    names = ["Positive", "Tested / Total", 4, "E", "in hospital/total"]
    assert [read(GROUPED, "Date", name).item() for name in names] == [1, 2, 3, 4, 4]
    with pytest.warns(UserWarning, match="'n' may span several columns"):
        read("year,n,\n2019,1,2\n", value="n")


def test_a_mistaken_letter_is_not_a_place(read):
    with pytest.raises(je.InputError, match="Unknown column 'C'"):
        read("t,S,I,R\n1,9,1,0\n", value="C")


def test_the_column_that_tells_series_apart_is_not_one_of_data(read):
    text = "a,site,day,b\n0.1,1,1,5\n0.2,1,2,6\n0.3,2,1,7\n0.4,2,2,8\n"
    with pytest.raises(je.InputError, match="giving 'site' as one of '1', '2'"):
        read(text, value="b")


def test_a_blank_label_can_be_chosen(read):
    where = {"Country/Region": "Ash", "Province/State": None}
    assert read(SHAPES["jhu"]["text"], where=where).tolist() == [0, 2, 9, 11]


@pytest.mark.parametrize(
    ("header", "value", "expected"),
    [
        ("a (%),a (%) - LOW ESTIMATE,a (%) - HIGH ESTIMATE,b,x,y", "a (%)", (2, 3)),
        ("a,95% Lower CI,95% Upper CI,b,95% Lower CI,95% Upper CI", "b", (5, 6)),
        ("lower,a,upper,lower,b,upper", "a", (1, 3)),
        ("b,a,Upper bound of b,Lower bound of b,x,y", "b", (4, 3)),
        ("inc,x,inc_low,inc_up,y,z", "inc", (3, 4)),
        ("RATE_N,x,y,z,RATE_NL,RATE_NU", "RATE_N", (5, 6)),
    ],
)
def test_bounds_belong_to_their_own_value(read, header, value, expected):
    text = f"year,{header}\n2019,1,2,3,4,5,6\n"
    assert tuple(read(text, value=value, bound=b).item() for b in ("lower", "upper")) == expected


def test_a_value_does_not_borrow_its_neighbours_bounds(read):
    with pytest.raises(je.InputError, match="no column holds the lower bound"):
        read("year,a,low,high,b\n2019,2,1,3,9\n", value="b", bound="lower")


def test_bounds_of_a_wide_table_take_linear_work(read, monkeypatch):
    calls, key = [], bounds.key
    monkeypatch.setattr(bounds, "key", lambda name: calls.append(name) or key(name))
    header = "".join(f",{year},{year}_lower" for year in range(1500, 2000))
    assert read(f"c{header}\na{',2,1' * 500}\n", bound="lower").tolist() == [1] * 500
    assert len(calls) <= 2 * 1001


TOTALS = "day,n\n1,2\n2,10\n3,13\n4,8\n5,20\n"


@pytest.mark.parametrize(
    ("corrections", "expected"),
    [
        ("keep", [8, 3, -5, 12]),
        ("missing", [8, 3, math.nan, 12]),
        ("zero", [8, 3, 0, 12]),
        ("earlier", [6, 0, 0, 12]),
    ],
)
def test_downward_corrections(read, corrections, expected):
    with pytest.warns(UserWarning, match=f'falls at 4.*"{corrections}"'):
        read(TOTALS, cumulative=True)
    series = read(TOTALS, cumulative=True, corrections=corrections)
    assert series.tolist() == pytest.approx(expected, nan_ok=True)


def test_a_difference_over_a_gap_is_not_one_days_count(read):
    series = read("day,n\n1,2\n2,\n3,13\n4,15\n", cumulative=True)
    assert series.tolist() == pytest.approx([math.nan, math.nan, 2], nan_ok=True)
    with pytest.warns(UserWarning, match="at 7 covers all the time since 3"):
        read("day,n\n1,2\n2,3\n3,13\n7,15\n", cumulative=True)


def test_part_of_a_week_is_not_a_weeks_sum(read):
    days = pd.date_range("2020-03-01", "2020-03-16")  # A Sunday to a Monday.
    text = "date,n\n" + "".join(f"{day:%Y-%m-%d},{day.day}\n" for day in days)
    with pytest.warns(UserWarning, match="only part of the week of 2020-02-24"):
        series = read(text, every="week", weeks="iso", duplicates="sum")
    expected = [math.nan, sum(range(2, 9)), sum(range(9, 16)), math.nan]
    assert series.tolist() == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("year,Group,n\n1,old,3\n1,young,1\n2,young,2\n2,old,4\n", {"by": {"age": "Group"}}),
        ("year,old,young,all\n1,3,1,4\n2,4,2,6\n", {"value": ["old", "young"], "by": "age"}),
        ("year,a,b\n1,3,1\n2,4,2\n", {"value": {"old": "a", "young": "b"}, "by": "age"}),
        ("age,1,2\nold,3,4\nyoung,1,2\nSource: a,,\n", {"by": "age", "time_format": "number"}),
        (
            "year,age,n\n1,60+,3\n1,0-9,1\n1,10-19,0\n2,60+,4\n2,0-9,1\n2,10-19,1\n",
            {
                "by": "age",
                "rename": {"60+": "old", "0-9": "young", "10-19": "young"},
                "duplicates": "sum",
            },
        ),
    ],
)
def test_strata_come_with_their_labels(read, text, options):
    frame = read(text, **options)
    assert frame.to_dict() == {"old": {1: 3, 2: 4}, "young": {1: 1, 2: 2}}
    assert frame.columns.name == "age"


def test_a_line_list_has_zeros_in_every_stratum(read):
    frame = read("day,sex\n1,F\n3,M\n3,f\n3,M\n", duplicates="count", by="sex")
    assert frame.to_dict("list") == {"F": [1, 0, 1], "M": [0, 0, 2]}


def far_xlsx(path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["AMJ90000"] = "year", 1
    book.save(path.with_suffix(".zip"))
    with zipfile.ZipFile(path.with_suffix(".zip")) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            text = old.read(name).decode()
            if "worksheets/" in name:
                text = re.sub("<(/?)", r"<\1x:", text).replace("xmlns=", "xmlns:x=")
            new.writestr(name, text)


def far_ods(path):
    cell = '<table:table-cell office:value-type="float" office:value="1"/>'
    gap = '<table:table-cell table:number-columns-repeated="1023"/>'
    blank = '<table:table-row table:number-rows-repeated="89998"/>'
    rows = f"<table:table-row>{cell}</table:table-row>{blank}"
    rows += f"<table:table-row>{gap}{cell}</table:table-row>"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="a">{rows}</table:table>')


@pytest.mark.skipif(sys.platform != "linux", reason="The memory cap is Linux's.")
def test_a_stray_far_cell_is_refused_within_a_memory_cap(tmp_path):
    far_xlsx(tmp_path / "a.xlsx")
    far_ods(tmp_path / "a.ods")
    code = """
import resource, jaxepi as je
read = je.read_series
resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
for name in "a.xlsx", "a.ods":
    try:
        read(name)
    except je.InputError as error:
        print(error)
"""
    out = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert out.count("90,000 rows by 1,024 columns") == 2
