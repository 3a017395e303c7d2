"""However a table is written, it gives the numbers that were put in, or a message."""

import csv
import datetime as dt
import io
import math

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxepi as je

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=250)

amounts = st.one_of(
    st.none(),
    st.tuples(st.integers(-(10**4), 10**9) | st.integers(0, 10**5), st.integers(0, 3)),
)
years = st.lists(st.integers(1900, 2100), min_size=1, max_size=6, unique=True)
days = st.lists(
    st.dates(dt.date(1970, 1, 1), dt.date(2060, 1, 1)), min_size=1, max_size=6, unique=True
)
DATE_FORMS = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d %b %Y", "%B %d, %Y", "%Y/%m/%d"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.csv"


@st.composite
def tables(draw):
    times = draw(years | days)
    form = draw(st.sampled_from(DATE_FORMS))
    if "%y" in form and isinstance(times[0], dt.date):  # Further apart, their century is asked for.
        times = [each for each in times if 0 <= each.year - times[0].year < 50]
    separator = draw(st.sampled_from(",;\t|"))
    decimal = draw(st.sampled_from(".,"))
    # A comma-separated file is taken to have decimal points unless it shows otherwise.
    other = "," if decimal == "." else "." if separator != "," else ""
    thousands = draw(st.sampled_from(["", " ", "\u00a0", "'", other]))
    gap = draw(st.sampled_from(["", "..", "...", "NA", "n/a"]))

    def written(amount):
        if amount is None:
            return gap
        text = f"{amount[0] / 10 ** amount[1]:,.{amount[1]}f}"
        return text.translate({ord(","): thousands, ord("."): decimal})

    values = [draw(amounts) for _ in times]
    labels = [f"{time:{form}}" if isinstance(time, dt.date) else time for time in times]
    case = draw(st.sampled_from([str.upper, str.title, " {} ".format]))
    wide = draw(st.booleans())
    if wide:
        rows = [[case("place name"), *labels], ["Zürich", *map(written, values)]]
        rows.append(["Korea, Rep.", *["1"] * len(times)])
    else:
        rows = [[t, "Zürich", written(v)] for t, v in zip(labels, values, strict=True)]
        rows = draw(st.permutations([*rows, [labels[0], "Korea, Rep.", "1"]]))
        rows = [[case("when"), case("place_name"), case("new cases")], *rows]
    above = draw(st.sampled_from([[], [["Cases; by place, 2020"], []], [["Updated", "2021"]]]))
    below = draw(st.sampled_from([[], [[], ["Source: a register, 2020"]]]))
    out = io.StringIO()
    csv.writer(
        out,
        delimiter=separator,
        lineterminator=draw(st.sampled_from(["\n", "\r\n", "\r"])),
        quoting=draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
    ).writerows(above + rows + below)
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]))
    request = {"where": {"Place name": "Zürich"}}
    request |= {} if wide else {"time": "when", "value": "New cases"}
    expected = {
        pd.Timestamp(t) if isinstance(t, dt.date) else t: math.nan
        if v is None
        else v[0] / 10 ** v[1]
        for t, v in sorted(zip(times, values, strict=True), key=lambda pair: pair[0])
    }
    options = {"decimal": decimal, "day_first": form.startswith("%d")}
    return out.getvalue().encode(encoding), request, options, expected


@pytest.mark.filterwarnings("ignore:.*years of two digits put the dates in the future")
@seeded
@given(tables())
def test_a_table_reads_back_or_asks_for_the_option_that_settles_it(path, table):
    content, request, options, expected = table
    path.write_bytes(content)
    try:
        series = je.read_series(path, **request)
    except je.InputError as error:
        assert "ambiguous" in str(error)
        assert "table.csv, row" in str(error)
        series = je.read_series(path, **request, **options)
    assert list(series.index) == list(expected)
    assert series.tolist() == pytest.approx(list(expected.values()), nan_ok=True, rel=1e-15)


@pytest.mark.filterwarnings("ignore::jaxepi._tables.advice.TableWarning")
@seeded
@given(tables(), st.integers(0, 400), st.integers(0, 30), st.binary(max_size=4))
def test_a_damaged_table_never_gives_a_traceback(path, table, start, length, noise):
    content, request, _, _ = table
    start %= len(content)
    path.write_bytes(content[:start] + noise + content[start + length :])
    try:
        series = je.read_series(path, **request, censored="missing")
    except je.InputError as error:
        assert "table.csv" in str(error)
    else:
        assert series.index.is_monotonic_increasing
        assert series.index.is_unique
