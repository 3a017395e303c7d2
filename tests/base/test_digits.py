"""Rounding to the Monte Carlo error, and percentages."""

import numpy as np
import pytest

from jaxepi._base.digits import is_share, percent, supported, to_errors
from jaxepi._studies.outcome import Table


@pytest.mark.parametrize("count", [100, 10_000])
def test_the_last_digit_shown_is_about_as_large_as_the_monte_carlo_error(count):
    draws = np.random.default_rng(1).lognormal(3, 0.3, (100, count))
    ends = np.quantile(draws, [0.025, 0.5, 0.975], axis=1)
    repeats = dict(zip(("2.5%", "50%", "97.5%"), ends, strict=True))
    repeats |= {"mean": draws.mean(1), "sd": draws.std(1)}
    written = supported({name: each[0] for name, each in repeats.items()}, count, count)
    for name, text in written.items():
        unit = 10.0 ** -len(text.partition(".")[2])
        assert abs(float(text) - repeats[name][0]) <= unit / 2
        assert 0.2 < unit / repeats[name].std() < 30


@pytest.mark.parametrize(
    ("values", "errors", "text"),
    [
        ([1985.26, 1987.71], [0.04, 0.04], ["1,985.3", "1,987.7"]),
        ([17_512_345.0], [4000], ["17,510,000"]),
        ([0.00312, 0.5123], [0.00005, 0.04], ["0.0031", "0.5"]),
        ([3.14159e-9], [4e-12], ["3.14e-09"]),
        ([763.0, 0.0], [0, 0], ["763", "0"]),
    ],
)
def test_estimates_end_at_their_errors(values, errors, text):
    assert to_errors(values, errors) == text


def test_a_rare_event_is_never_written_as_impossible():
    assert [*map(percent, (0, 0.0002, 0.5, 0.9998))] == ["0.0%", "0.02%", "50.0%", "99.98%"]


def test_only_what_is_described_as_a_share_is_one():
    assert is_share("Share of people with HIV", 0, 0.2)
    assert not is_share("Share of people with HIV, in percent", 0, 0.2)
    assert not is_share("Share of people with HIV", 0, 20)
    assert not is_share("Prevalence", 0, 0.2)


def test_the_terminal_rounds_and_files_do_not(tmp_path):
    header = ["parameter", "mean", "sd", "ess_bulk", "r_hat"]
    table = Table(
        "summary", "", header, [["beta", 1.7345678, 0.0531234, 2345.678, 1.001234]], draws=4000
    )
    assert table.text({}).split()[5:] == ["beta", "1.735", "0.053", "2346", "1.001"]
    table.write(tmp_path)
    assert "1.7345678" in (tmp_path / "summary.csv").read_text()
    assert table.records()[0]["sd"] == 0.0531234
    errors = Table("errors", "", ["series", "error", "coverage_95"], [["a", 0.06012, 0.9428]])
    assert errors.text({}).split()[3:] == ["a", "6.0%", "94%"]
