"""A stored fit with a random walk. The file is never written again.

Counts of 10, 12 and 14 were seen with an error of 0.001, under a walk with steps of sd 1 and a
damping of 0.5. So the next two have means 15 and 15.5, and variances 1 and 1 + 1.5².
"""

from pathlib import Path

import numpy as np
import xarray as xr

import jaxepi as je

FILE = Path(__file__).parent / "walk-fit-3.nc"
MODEL = je.StepModel(
    ["X"], {"level": 10.0}, {}, lambda t, x, p, draw: {"X": x.X, "case": p.level}, flows=["case"]
)
MEAN, SD = np.array([15, 15.5]), np.sqrt([1, 3.25])


def assert_moments(mean, sd):
    """Within 4.5 Monte Carlo errors of 400 draws."""
    np.testing.assert_allclose((mean - MEAN) / SD, 0, atol=4.5 / 400**0.5)
    np.testing.assert_allclose(sd / SD, 1, atol=4.5 / 800**0.5)


def test_a_fit_of_the_third_format_forecasts_the_later_steps():
    with xr.open_dataset(FILE, engine="h5netcdf") as root:
        assert root.attrs["jaxepi_format"] == 3
    draws = je.load(FILE, MODEL).forecast([4, 5])["case"].values[0]
    assert_moments(draws.mean(0), draws.std(0))


def test_an_ensemble_over_it_takes_the_later_steps():
    found = je.ensemble(MODEL, [0, 3, 4, 5], draws=je.load(FILE), record="case", progress=False)
    assert_moments(found.mean["case"][2:], found.sd["case"][2:])
