import numpy as np
import pytest
from scipy import special, stats

import jaxepi as je
from jaxepi._calibration.observation.data import align
from jaxepi._calibration.observation.storage import describe_series, restore_series
from jaxepi._studies.observations import read_measurements

Z = stats.norm.ppf(0.975)


def series(study, keys, model='"sir"', name="I", **files):
    text = f'model = {model}\n[[observed]]\nname = "{name}"\n{keys}'
    return read_measurements(study(text, **files))[0]


def density(found, mean, **p):
    observed = found.observed()
    times = [found.times] * observed.takes_times
    return observed.distribution(np.full(len(found.times), mean), p, *times).log_prob(
        observed.values
    )


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ('family = "Poisson"', stats.poisson(0.4).logpmf),
        ('family = "Poisson"\nreporting = 0.5', stats.poisson(0.2).logpmf),
        ('family = "NegativeBinomial"\nspread = 0.5', stats.nbinom(2, 2 / 2.4).logpmf),
        ('family = "Normal"\nspread = "gamma"', stats.norm(0.4, 2).logpdf),
        ('family = "LogNormal"\nspread = 2', stats.lognorm(2, scale=0.4).logpdf),
        ('family = "StudentT"\nspread = 2\ndf = 3', stats.t(3, 0.4, 2).logpdf),
        ('family = "Binomial"\ntrials = [5, 7, 9]', stats.binom([5, 9], 0.4).logpmf),
        ('family = "Exact"\nreporting = 7.5', lambda _: [0, -np.inf]),
    ],
)
def test_each_family_has_scipys_density(study, keys, expected):
    found = series(study, f"times = [1, 2, 3]\nvalues = [3, nan, 5]\n{keys}")
    assert found.times.tolist() == [1, 3]
    np.testing.assert_allclose(density(found, 0.4, gamma=2.0), expected([3, 5]))


BOUNDED = 'table = "t.csv"\nspread = "bounds"\n'


@pytest.mark.parametrize(
    ("keys", "table"),
    [
        ('value = "v"', "t,v,v_lower,v_upper\n1,20,16,24\n2,30,24,36\n"),
        ('value = "v"', "t,v\n2,30 [24-36]\n1,20 [16-24]\n"),
        ('value = "v"\nlower = "a"\nupper = "b"', "t,a,v,b\n1,16,20,24\n2,24,30,36\n"),
        ('value = "v"\nlower = [16, 24]\nupper = [24, 36]', "t,v\n1,20\n2,30\n"),
        ('value = "v"', "t,v,v_lo,v_hi\n1,20,<18,24\n2,30,24,..\n"),
    ],
    ids=["beside", "in the cell", "named", "listed", "one side only"],
)
def test_bounds_set_the_error(study, keys, table):
    keys = f'{BOUNDED}time = "t"\nfamily = "Normal"\nscale = 0.01\n{keys}'
    found = series(study, keys, t_csv=table)
    law = stats.norm(0.25, np.array([0.04, 0.06]) / Z)
    np.testing.assert_allclose(density(found, 0.25), law.logpdf([0.2, 0.3]))


@pytest.mark.parametrize("family", ["Normal", "LogNormal", "StudentT"])
def test_the_bounds_hold_the_stated_share_of_the_law(study, family):
    low, high = (5, 20) if family == "LogNormal" else (5, 15)
    keys = f'{BOUNDED}value = "v"\nfamily = "{family}"\nlevel = 0.8'
    spread = series(study, keys, t_csv=f"day,v,v_lo,v_hi\n1,10,{low},{high}\n").terms["spread"]
    law = {
        "Normal": stats.norm(10, spread),
        "LogNormal": stats.lognorm(spread, scale=10),
        "StudentT": stats.t(4, 10, spread),
    }[family]
    np.testing.assert_allclose(law.cdf([low, high]), [0.1, 0.9])


LINKS = {
    "Normal": (lambda x: x, np.ones_like),
    "LogNormal": (np.log, lambda x: 1 / x),
    "ProbitNormal": (stats.norm.ppf, lambda x: 1 / stats.norm.pdf(stats.norm.ppf(x))),
    "LogitNormal": (special.logit, lambda x: 1 / (x * (1 - x))),
}
SURVEYS = "year,pct,lo,hi,se\n1,20,16,25,2\n2,30,,,\n"
SURVEYED = 'table = "t.csv"\ntime = "year"\nvalue = "pct"\nscale = 0.01\n'


@pytest.mark.parametrize("family", LINKS)
@pytest.mark.parametrize("own", ['spread = "bounds"\nlower = "lo"\nupper = "hi"', "standard_error"])
def test_a_surveys_errors_add_on_its_familys_scale(study, family, own):
    link, slope = LINKS[family]
    first = (link(0.25) - link(0.16)) / 2 / Z
    if own == "standard_error":
        own, first = 'standard_error = "se"', 0.02 * slope(0.2)
    more = 'default_spread = 0.07\nextra_spread = "gamma"\nbias = "beta"\nrounding = 1'
    found = series(study, f'{SURVEYED}family = "{family}"\n{own}\n{more}', t_csv=SURVEYS)
    bias = link(0.27) - link(0.22)  # It moves the model's 22% to 27%.
    sd = np.sqrt(np.array([first, 0.07]) ** 2 + 0.03**2 + (0.01 * slope(0.27)) ** 2 / 12)
    seen = np.array([0.2, 0.3])
    expected = stats.norm(link(0.27), sd).logpdf(link(seen)) + np.log(slope(seen))
    np.testing.assert_allclose(density(found, 0.22, gamma=0.03, beta=bias), expected)


def test_a_saved_fit_can_hold_a_surveys_errors(study):
    keys = 'family = "ProbitNormal"\nstandard_error = [2, 5]\nbias = "beta"\nrounding = 1'
    found, model = series(study, SURVEYED + keys, t_csv=SURVEYS), je.models.sir()
    described = describe_series(model, each := found.observed(), align(model, each, 0)[1].series[0])
    again = restore_series(described, ["I"], "I", found.times, found.values)
    law = again.distribution(np.full(2, 0.22), {"beta": 0.1}, found.times)
    np.testing.assert_allclose(law.log_prob(found.values), density(found, 0.22, beta=0.1))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            '"ProbitNormal"\nspread = 0.1\nscale = 1',
            "20 at 1 in t.csv is not a share.*scale = 0.01",
        ),
        ('"Normal"\nstandard_error = "se"', "at 2 in t.csv has no standard error.*default_spread"),
        ('"Normal"\nstandard_error = [1, nan]', "at 2 in t.csv has no standard error"),
        ('"Normal"\nstandard_error = -1\ndefault_spread = 1', "negative standard error"),
        ('"Normal"\nstandard_error = "se"\nspread = 1', "To add to it, give extra_spread"),
        ('"Normal"\nspread = 1\ndefault_spread = 1', "goes with standard_error"),
        ('"Normal"\nspread = 1\nbias = "betta"', "bias is 'betta', which has no prior"),
        ('"LogitNormal"\nspread = 1\nrounding = 50', "Give the last digit"),
        ('"Poisson"\nbias = 1', "bias, which the Poisson family does not take"),
    ],
)
def test_mistakes_in_a_surveys_errors_are_named(study, keys, message):
    table = SURVEYED.replace("scale = 0.01\n", "") if "scale" in keys else SURVEYED
    with pytest.raises(je.InputError, match=message):
        series(study, f"{table}family = {keys}", t_csv=SURVEYS)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2,30,31,36", "30 at 2 in t.csv does not lie between its bounds"),
        ("2,30,,", "30 at 2 in t.csv has no bound"),
        ("2,30,30,30", "30 at 2 in t.csv has no bound"),
    ],
)
def test_bounds_that_give_no_error_are_named(study, row, message):
    with pytest.raises(je.InputError, match=message):
        table = f"day,v,v_lo,v_hi\n1,20,16,24\n{row}\n"
        series(study, f'{BOUNDED}value = "v"\nfamily = "Normal"', t_csv=table)


def test_a_censored_cell_is_never_fitted_as_its_number(study):
    keys, table = 'table = "t.csv"\nfamily = "Poisson"\n', "day,cases\n1,<500\n2,700\n"
    with pytest.warns(UserWarning, match="row 2: '<500' is censored"):
        assert series(study, keys, t_csv=table).values.tolist() == [700]
    assert series(study, keys + 'censored = "missing"').values.tolist() == [700]
    assert series(study, keys + 'censored = "half"').values.tolist() == [250, 700]


@pytest.mark.parametrize(
    ("keys", "table"),
    [
        ("", "Date,Cases\n2020-02-28,12\n2020-03-01,1250\n"),
        ("", "Weekly report\n\nDATE;CASES\n01.03.2020;1 250\n28.02.2020;12\nTotal;1 262\n"),
        ("", "Date\tCases\r\n28 Feb 2020\t12\r\n1 Mar 2020\t1250\r\n".encode("utf-16")),
        ('decimal = "."', 'Date,Cases\n2/28/2020,12\n2/29/2020,NA\n3/1/2020,"1,250"\n'),
        ('time_format = "serial"', "Date,Cases\n43889,12\n43891,1250\n"),
        (
            'where.lieu = "Genève"',
            "lieu,date,n\nGenève,2020-02-28,12\nBâle,2020-02-28,1\nGenève,2020-03-01,1250\n".encode(
                "cp1252"
            ),
        ),
        (
            "from = 2020-02-28\nuntil = '2020-03-01'",
            "date,n\n2020-01-01,1\n2020-02-28,12\n2020-03-01,1250\n2020-03-02,1\n",
        ),
    ],
)
def test_variants_of_a_dated_table_give_the_same_series(study, keys, table):
    model = '{ name = "sir", start = 2020-02-27 }'
    found = series(study, f'table = "t.csv"\nfamily = "Poisson"\n{keys}', model, t_csv=table)
    assert (found.times.tolist(), found.values.tolist()) == ([1, 3], [12, 1250])


@pytest.mark.parametrize(
    ("start", "table", "message"),
    [
        (", start = 2020-01-01", "date,n\n01/02/2020,1\n01/03/2020,2\n", "row 2.*day_first"),
        (", start = 2020-01-01", "year,n\n2020,1\n2021,2\n", "look like years"),
        ("", "date,n\n2020-02-01,1\n", r"are dates. Under \[model\], give start"),
        ("", "year,n\n2020,1\n", "The data begin at 2020, and the model at 0"),
        ("", "day,n\n1,1\n1,2\n", "rows 2 and 3.*duplicates"),
    ],
)
def test_unclear_times_are_named(study, start, table, message):
    with pytest.raises(je.InputError, match=message):
        model = f'{{ name = "sir"{start} }}'
        series(study, 'table = "t.csv"\nfamily = "Poisson"', model, t_csv=table)


def test_weekly_counts_are_not_silently_taken_for_one_days(study):
    keys = 'times = [7, 14]\nvalues = [10, 20]\nfamily = "Poisson"\n'
    with pytest.warns(UserWarning, match="window = 7"):
        series(study, keys, name="infection")
    assert series(study, keys + "window = 7", name="infection").observed().window == 7


@pytest.mark.parametrize(
    ("pattern", "keys", "expected"),
    [
        ("API_*.xls", 'where."Country Code" = "ZAF"\nspread = 1', {1990: 0.8, 2021: 18.3}),
        (
            "wdi_*.csv",
            'time = "Year"\nvalue = "Value"\nwhere."Country Code" = "ZAF"\nspread = 1',
            {1990: 1.5, 2024: 17.2},
        ),
        (
            "aidsinfo*.csv",
            'where.Country = "South Africa"\nspread = "bounds"',
            {2010: 23, 2018: 62},
        ),
        ("TB_*.csv", 'value = "e_inc_num"\nwhere.iso3 = "RUS"\nspread = "bounds"', {2000: 140000}),
    ],
)
def test_published_files_read_through_a_study(study, shared, pattern, keys, expected):
    (path,) = (shared / "data" / "downloads").glob(pattern)
    model = '{ name = "hiv_two_sex", start = 1990 }'
    found = series(study, f"table = '{path}'\nfamily = \"LogNormal\"\n{keys}", model, "IF")
    values = dict(zip(found.times, found.values, strict=True))
    assert {year: values[year] for year in expected} == pytest.approx(expected)
    if "bounds" in keys:
        assert found.terms["spread"].shape == found.times.shape
        assert ((found.terms["spread"] > 0.01) & (found.terms["spread"] < 0.5)).all()
