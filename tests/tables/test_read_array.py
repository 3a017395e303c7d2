import numpy as np
import pytest

import jaxepi as je

AGES = ["0-4", "5-64", "65+"]
MATRIX = [[2, 0.5, 0.1], [0.4, 3, 0.2], [0.3, 0.6, 1]]
ROWS = ["2,0.5,0.1", "0.4,3,0.2", "0.3,0.6,1"]


def lines(*rows):
    return "\n".join(rows) + "\n"


def labelled(labels=AGES):
    return [f"{label},{row}" for label, row in zip(labels, ROWS, strict=True)]


LONG = [f"{a},{b},{MATRIX[i][j]}" for j, b in enumerate(AGES) for i, a in enumerate(AGES)]


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        (lines(*ROWS), None),
        (lines("Contacts a day", "", *ROWS, "Source: made up"), None),
        (lines(*ROWS).replace(",", "  "), None),
        (lines(*ROWS).replace(",", ";").replace(".", ","), None),
        (lines("X1,X2,X3", *ROWS), None),
        (lines("0,1,2", *ROWS), ["0", "1", "2"]),
        (lines('"","V1","V2","V3"', *labelled("123")), None),
        (lines("0-4,5-64,65+", *ROWS), AGES),
        (lines(*labelled()), AGES),
        (lines(",0-4,5-64,65+", *labelled()), AGES),
        (lines("0-4,5-64,65+", *labelled()), AGES),
        (lines("age,X0.4,X5.64,X65.", *labelled()), AGES),
        (lines("Table 1", ",Age of contact,,", "Age,0-4,5-64,65+", *labelled()), AGES),
        (lines("age,0,5,65", *labelled(["0", "5", "65"])), ["0", "5", "65"]),
        (lines(",65+,0-4,5-64", "0-4,0.1,2,0.5", "5-64,0.2,0.4,3", "65+,1,0.3,0.6"), AGES),
        (lines("participant,contact,mean", *LONG), AGES),
        (lines("country,age_from,age_to,mean", *(f"AAA,{row}" for row in LONG)), AGES),
    ],
)
def test_a_matrix_however_it_is_laid_out(table, text, labels):
    found = je.read_array(table(text))
    assert found.to_numpy().tolist() == MATRIX
    assert list(found.index) == list(found.columns) == (labels or [0, 1, 2])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("age,people\n0-4,500\n5-64,4 200\n65+,900\nSource: a census\n", {}),
        ("0-4,500\n5-64,4200\n65+,900\n", {}),
        ("0-4,5-64,65+\n500,4200,900\n", {}),
        ("age,men,all\n0-4,1,500\n5-64,2,4200\n65+,3,900\n", {"value": "all"}),
        (
            "Country,Year,0-4,5-64,65+\nAsh,2019,1,2,3\nAsh,2020,500,4200,900\nElm,2020,4,5,6\n",
            {"where": {"Country": "Ash", "Year": 2020}},
        ),
        (
            "sex,age,n\nF,0-4,200\nM,0-4,300\nF,5-64,2000\nM,5-64,2200\nF,65+,500\nM,65+,400\n",
            {"by": "age", "value": "n", "duplicates": "sum"},
        ),
        (
            "age,n\n<1,100\n1-4,400\n5-64,4200\n65+,900\n",
            {"rename": {"<1": "0-4", "1-4": "0-4"}, "duplicates": "sum"},
        ),
    ],
)
def test_a_vector_however_it_is_laid_out(table, text, options):
    assert je.read_array(table(text), **options).to_dict() == {"0-4": 500, "5-64": 4200, "65+": 900}


@pytest.mark.parametrize("text", ["500\n4200\n900\n", "500,4200,900\n", "n\n500\n4200\n900\n"])
def test_a_vector_without_labels(table, text):
    assert je.read_array(table(text)).to_dict() == {0: 500, 1: 4200, 2: 900}


def test_margins_are_no_strata(table):
    path = table("age,F,M,Total\nyoung,1,2,3\nold,3,4,7\nAll ages,4,6,10\n")
    with pytest.warns(UserWarning, match=r'exclude=\["All ages", "Total"\]'):
        assert je.read_array(path).to_numpy().tolist() == [[1, 2], [3, 4]]
    assert je.read_array(path, exclude=["All ages", "Total"]).shape == (2, 2)


def test_a_total_under_another_name_is_pointed_out(table):
    with pytest.warns(UserWarning, match="'Realm' equals the sum"):
        je.read_array(table("place,n\nAsh,120\nElm,45\nOak,300\nRealm,465\n"))


@pytest.mark.parametrize(
    ("text", "message", "zero"),
    [
        (",a,b\na,-,2\nb,3,4\n", r"row 2: '-' is not a number.*zero=\[\"-\"\]", "-"),
        ("from,to,n\nb,a,3\nb,b,4\na,b,2\n", r"no row has the labels 'a', 'a'.*zero=\[\"\"\]", ""),
    ],
)
def test_a_gap_is_refused_unless_it_is_said_to_be_zero(table, text, message, zero):
    with pytest.raises(je.InputError, match=message):
        je.read_array(table(text))
    found = je.read_array(table(text), zero=[zero])
    assert found.loc[["a", "b"], ["a", "b"]].to_numpy().tolist() == [[0, 2], [3, 4]]


def test_the_short_rows_of_a_triangle_are_kept(table):
    found = je.read_array(table(",a,b,c\na,1,,\nb,2,3,\nc,4,5,6\n"), zero=[""])
    assert found.to_numpy().tolist() == [[1, 0, 0], [2, 3, 0], [4, 5, 6]]


@pytest.mark.parametrize("text", ["#DIV/0!,2\n3,4\n", "age,n\n0-4,about 5\n5-9,7\n10+,2\n"])
def test_a_damaged_first_row_is_not_taken_for_a_header(table, text):
    with pytest.raises(je.InputError, match="is not a number"):
        je.read_array(table(text))


def test_three_axes(table):
    found = je.read_array(table("age,place,F,M\ny,a,1,2\ny,b,3,4\no,a,5,6\no,b,7,8\n"))
    assert found.dims[:2] == ("age", "place")
    np.testing.assert_array_equal(found, np.arange(1, 9).reshape(2, 2, 2))
