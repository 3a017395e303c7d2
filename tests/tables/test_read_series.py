import datetime as dt
import math
import subprocess
import sys

import openpyxl
import pandas as pd
import pytest

import jaxepi as je
from jaxepi._tables import sheets


def workbook(path, **tables):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in tables.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


@pytest.mark.parametrize(
    ("pattern", "options", "expected"),
    [
        ("API_SH*.xls", {"where": {"Country Code": "ZAF"}}, {1990: 0.8, 2021: 18.3}),
        (
            "wdi_*.csv",
            {"time": "Year", "value": "Value", "where": {"Country Code": "ZAF"}},
            {1990: 1.5, 2024: 17.2},
        ),
        ("aidsinfo*.csv", {"where": {"Country": "South Africa"}}, {2010: 23, 2018: 62}),
        ("aidsinfo*.csv", {"where": {"Country": "South Africa"}, "bound": "upper"}, {2010: 25}),
        ("TB_*.csv", {"value": "e_inc_num", "where": {"iso3": "RUS"}}, {2000: 140000}),
        (
            "TB_*.csv",
            {"value": "e_inc_num", "where": {"iso_numeric": 643}, "bound": "lower"},
            {2000: 55000},
        ),
    ],
)
def test_published_files_read_as_they_are(shared, pattern, options, expected):
    series = je.read_series(next((shared / "data" / "downloads").glob(pattern)), **options)
    assert {year: series[year] for year in expected} == expected


@pytest.mark.parametrize(
    "text",
    [
        "year,cases\n2001,12.5\n2000,1250000\n",
        'Cases, all ages\n\nYEAR , Cases \n,people\n2000,"1,250,000"\n2001,12.5*\nTotal,9\n',
        "year,cases\n2000,1 250 000\n2001,12.5\n\nSource: WHO, 2020, table 3\n* Provisional\n",
        "sep=;\nyear;cases;\n2000;1.250.000;\n2001;12,5;\n;;\n",
        "year\tcases\r2000\t1'250'000\r2001 (p)\t1.25E1\r",
        "```\n| year | cases |\n|---|---|\n| 2000 | 1250000 |\n| 2001 | 12.5 |\n```\n",
        '# a, b\nyear,cases,note\n2000,"12,50,000","two\nlines"\n2001,12.5 [10-15]\n',
        "Year,2000,2001\nCases,1250000,12.5\nDeaths,1,2\n",
    ],
)
def test_ordinary_forms(read, text):
    series = read(text, "year", "cases")
    assert series.to_dict() == {2000: 1250000, 2001: 12.5}
    assert series.index.dtype == "int64"


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["2020-02-29T06:00:00Z"], {}, "2020-02-29 06:00"),
        (["01/03/2020", "13/03/2020"], {}, "2020-03-01"),
        (["3/1/20", "3/13/20"], {}, "2020-03-01"),
        (["01.03.2020"], {"day_first": True}, "2020-03-01"),
        (["01/03/2020"], {"day_first": False}, "2020-01-03"),
        (["Sun, 1st March 2020"], {}, "2020-03-01"),
        (["Mar 1, 2020 2:30 PM"], {}, "2020-03-01 14:30"),
        (["20200301"], {}, "2020-03-01"),
        (["2020-W10"], {}, "2020-03-02"),
        (["2020Q2"], {}, "2020-04-01"),
        (["2020-03"], {}, "2020-03-01"),
        (["43891"], {"time_format": "serial"}, "2020-03-01"),
        (["202003"], {"time_format": "%Y%m"}, "2020-03-01"),
    ],
)
def test_dates(read, cells, options, expected):
    series = read("date;n\n" + "".join(f"{cell};1\n" for cell in cells), **options)
    assert isinstance(series.index, pd.DatetimeIndex)
    assert series.index[0] == pd.Timestamp(expected)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ('year,n\n2000,"1,250"\n', {}, r"row 2: '1,250' is ambiguous.*decimal="),
        ("year;n\n2000;950\n2001;1.250\n", {}, r"row 3: '1.250' is ambiguous"),
        ("year;n\n2000;1,5\n2001;2.5\n", {}, r"row 3.*row 2 use different decimal marks"),
        ("year;n\n2000;1,5\n", {"decimal": "."}, r"row 2: '1,5' is not a number with decimal"),
        ("year,n\n2000,1,250\n2001,5\n", {}, r"row 2: there are 3 cells"),
        ("year,n,\n2000,1,250,\n2001,5,\n", {}, r"row 2: there are 4 cells"),
        ("date,n\n01/02/2024,1\n", {}, r"row 2.*2 January 2024 or 1 February 2024.*day_first"),
        ("date,n\n20/01/22,1\n20/01/23,1\n", {}, r"row 2.*ambiguous"),
        ("date,n\n13/02/2024,1\n02/13/2024,1\n", {}, r"row 3.*one order"),
        ("date,n\n2023-02-29,1\n", {}, r"row 2: '2023-02-29' is not a year"),
        ("year,n\n2009-10,1\n2010-11,1\n", {}, r"row 2.*span of two years"),
        ("date,n\n43891,1\n", {}, r"row 2.*serial"),
        ("week,n\n202001,1\n", {}, r"row 2.*month or week"),
        ("date,n\n2020-01-01,1\n2021,1\n", {}, r"row 3.*mix dates and numbers"),
        ("year,n\n2000,1\n2OO1,2\n", {}, r"row 3: '2OO1' is not a year"),
        ("year,n\n2000,1\n,2\n", {}, r"row 3: there is no time"),
        ("year,n\n2000,1\n2001;2\n", {}, r"row 3"),
        ("year,n\n2000,1\n2000,2\n", {}, r"rows 2 and 3: two rows.*duplicates"),
        ("year,sex,n\n2000,f,1\n2000,m,2\n", {"value": "n"}, r"rows 2 and 3.*where.*'sex'.*'m'"),
        ("year,c,n\n2000,Kenya,1\n", {"where": {"c": "Kenia"}}, r"no row.*mean 'Kenya'"),
        ("year,c,n\n2000,a,1\n", {"where": {"c": ["a", "b"]}}, r"none has 'b'"),
        ("c,year,n\na,2000,1\n,2001,2\n", {"where": {"c": "a"}}, r"row 3: 'c' is blank"),
        ("Title\nyear,cases\n2000,1\n", {"value": "cses"}, r"row 2. Did you mean 'cases'"),
        ("year,n,n\n2000,1,2\n", {"value": "n"}, r"columns 2 and 3"),
        ("year,a,b\n2000,1,2\n", {}, r"which column holds the values"),
        ("year,n\n2000,12²\n", {}, r"row 2: '12²' is not a number"),
        ("year,n\n2000,1.2 m\n", {}, r"row 2.*not a number"),
        ("year,n\n2000,inf\n", {}, r"row 2.*not a number"),
        ("year,n\n2000,1e999\n", {}, r"row 2.*not a number"),
        ("year,n\n2000,12%\n2001,0.13\n", {}, r"row 2.*percent sign.*row 3"),
        ('year,n,c\n2000,1,"a\n2001,2,b\n', {"value": "n"}, r"row 2: a quotation mark"),
        ("c,2000,,2001,\na,1,2,3,4\n", {}, r"row 2: column 3.*no heading"),
        ("c,2000,2001,2002 est\na,1,2,3\n", {}, r"'2002 est' is not a plain year"),
        ("year,n\n2000,1\n", {"bound": "lower"}, r"no column holds the lower bound"),
        ("2000,5\n2001,7\n", {}, r"no header"),
        ("year,n\n", {}, r"no rows of data"),
        ("", {}, r"is empty"),
        ("<!DOCTYPE html><p>Sign in", {}, r"web page"),
        (b"PK\x03\x04broken", {}, r"cannot be opened as a workbook"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR\x01\x02", {}, r"not a table"),
        (b"year,n\n2000,\xe9\n", {"encoding": "utf-8"}, r"line 2: the encoding is not UTF-8"),
    ],
)
def test_what_is_unclear_is_named(read, text, options, message):
    with pytest.raises(je.InputError, match=message) as raised:
        read(text, **options)
    assert "table.csv" in str(raised.value)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ('year,n\n2000,"1,250"\n', {"decimal": "."}, [1250]),
        ('year,n\n2000,"1,250"\n', {"decimal": ","}, [1.25]),
        ("year,n\n2000,1.250\n", {}, [1.25]),
        ("year;n;m\n2000;1.250;0,5\n", {"value": "n"}, [1250]),
        ("year,n\n2000,1\n2000,2\n", {"duplicates": "sum"}, [3]),
        ("c,2000\na,1\nb,2\nc,4\n", {"where": {"c": ["a", "c"]}, "duplicates": "mean"}, [2.5]),
        ("year,n\n2000,12 %\n", {}, [12]),
        ("year,n\n2000,12%\n2001,0.5\n", {"percent": "fraction"}, [0.12, 0.5]),
        ("year,n\n1,..\n2,NA\n3,\n4,…\n5,-999.0\n6,x\n", {"missing": [-999, "x"]}, [math.nan] * 6),
        ("year,n\n2000,<500\n2001,>95\n", {"censored": "half"}, [250, math.nan]),
        ("year,n\n2000,7 700 000 [7 100 000 - 8 300 000]\n", {"bound": "upper"}, [8.3e6]),
        ("year,a,low,high,b,low,high\n1,2,1,3,5,4,6\n", {"value": "b", "bound": "lower"}, [4]),
        ("c,2000 [YR2000],2001 [YR2001]\na,1,−2\n", {}, [1, -2]),
        ("c,1/22/20,1/23/20\na,1,2\n", {"where": {"c": "A "}}, [1, 2]),
        ("t n\n0.5   1\n", {"separator": " "}, [1]),
    ],
)
def test_options_settle_it(read, text, options, expected):
    assert read(text, **options).tolist() == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize("cell", ["#DIV/0!", "#N/A", "#NAME?", "#####"])
def test_an_error_in_place_of_a_time_is_not_a_comment(read, cell):
    with pytest.raises(je.InputError, match=r"row 2: .* is not a year"):
        read(f"day,cases\n{cell},3\n2,8\n")


@pytest.mark.parametrize("label", ["Kenya*", "Kenya [a]", "<b>Kenya</b>&nbsp;", "Ken ya", "Kenya."])
def test_a_row_whose_label_is_nearly_right_is_not_left_out_silently(read, label):
    text = f"country,year,cases\nKenya,2000,1\n{label},2001,2\nPeru,2001,3\n"
    with pytest.warns(UserWarning, match=r"row 3: .* is nearly the label"):
        assert list(read(text, where={"country": "Kenya"})) == [1]
    assert list(read(text, where={"country": ["Kenya", label]})) == [1, 2]


def test_a_censored_cell_is_not_its_number(read):
    with pytest.warns(UserWarning, match="row 2: '<500' is censored"):
        series = read("year,n\n2000,<500\n2001,600\n")
    assert series.tolist() == pytest.approx([math.nan, 600], nan_ok=True)
    assert series.attrs["censored"] == {2000: "<500"}


@pytest.mark.parametrize(
    ("label", "encoding"),
    [
        ("Côte d’Ivoire", "cp1252"),
        ("Łódź", "cp1250"),
        ("Россия", "cp1251"),
        ("中国", "gbk"),
        ("東京", "cp932"),
        ("Zürich", "mac_roman"),
        ("Zürich", "utf-16-be"),
    ],
)
def test_the_label_asked_for_settles_the_code_page(read, label, encoding):
    content = f"place,year,n\n{label},2000,1\nother,2000,2\n".encode(encoding)
    assert read(content, where={"place": label}).tolist() == [1]


def test_workbooks(tmp_path):
    path = tmp_path / "book.xlsx"
    rows = [["Title"], [], ["place", "date", "n"], ["a", dt.date(2020, 3, 1), 1.25]]
    rows += [[None, dt.datetime(2020, 3, 2), "7 000"], ["b", dt.date(2020, 3, 1), 9]]
    book = workbook(path, Notes=[["Read me"]], First=rows, Second=rows)
    book["First"].merge_cells("A4:A5")
    book.save(path)
    with pytest.raises(je.InputError, match=r"'First', 'Second'.*sheet"):
        je.read_series(path, where={"place": "a"})
    series = je.read_series(path, where={"place": "a"}, sheet="first")
    assert series.to_dict() == {pd.Timestamp(2020, 3, 1): 1.25, pd.Timestamp(2020, 3, 2): 7000}
    assert je.read_series(path, where={"place": "b"}, sheet=3).tolist() == [9]


def test_limits_refuse_before_reading(tmp_path):
    path = tmp_path / "huge.csv"
    with path.open("wb") as file:
        file.truncate(sheets.MOST_BYTES + 1)
    with pytest.raises(je.InputError, match="limit of 256 MiB"):
        je.read_series(path)
    book = workbook(tmp_path / "far.xlsx", Data=[["year", "n"], [2000, 1]])
    book["Data"]["XFD1048576"] = 1
    book.save(tmp_path / "far.xlsx")
    with pytest.raises(je.InputError, match="1,048,576 rows by 16,384 columns"):
        je.read_series(tmp_path / "far.xlsx")


def test_paths(tmp_path):
    (tmp_path / "cases.csv").write_text("year,n\n2000,1\n")
    with pytest.raises(je.InputError, match=r"Did you mean 'cases\.csv'"):
        je.read_series(tmp_path / "case.csv")
    with pytest.raises(je.InputError, match="is a folder"):
        je.read_series(tmp_path)


def test_reading_does_not_import_jax(tmp_path):
    (tmp_path / "t.csv").write_text("year,n\n2000,1\n")
    code = "import sys, jaxepi; jaxepi.read_series('t.csv'); assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
