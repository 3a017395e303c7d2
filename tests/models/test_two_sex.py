"""The five models of Sani, Kroese and Pollett, against a separate calculation of their limits."""

import jax
import numpy as np
import pytest

import jaxepi as je
from jaxepi.models import hiv_mobility, hiv_patches, hiv_two_sex, partnership_beta

LEAP = je.TauLeap(0.1)


def by_patch(first, others):
    return np.array([first, *[others] * 9])


# The mean and sd of the infected of either sex, by the diffusion limit.
LIMITS = {
    "closed": (lambda: hiv_two_sex("closed"), je.Gillespie(), 20916.418, 133.941),
    "open": (lambda: hiv_two_sex("open"), je.Gillespie(), 9523.810, 97.972),
    "closed patches": (
        lambda: hiv_patches("closed"),
        LEAP,
        by_patch(21354.37, 22230.41),
        by_patch(134.77, 136.78),
    ),
    "open patches": (
        lambda: hiv_patches("open"),
        LEAP,
        by_patch(9613.67, 9791.80),
        by_patch(98.21, 98.97),
    ),
    "mobility": (hiv_mobility, LEAP, by_patch(9523.81, 9523.81), by_patch(98.09, 98.09)),
}


@pytest.mark.parametrize("case", LIMITS)
def test_long_run_means_and_sds(case):
    build, engine, mean, sd = LIMITS[case]
    # The slowest mode decays at 0.1 a year, so states 40 years apart are all but independent.
    times = [0, *range(200, 600, 40)]
    out = je.simulate(build(), times, engine, runs=48, seed=1, record=["IF", "IM"])
    for name in out:
        scores = (np.asarray(out[name][:, 1:]) - mean) / sd
        count = scores.shape[0] * scores.shape[1]
        assert np.abs(scores.mean((0, 1))).max() < 4.5 / np.sqrt(count)
        assert np.abs(scores.std((0, 1)) - 1).max() < 4.5 / np.sqrt(2 * count)


@pytest.mark.edge("An empty stratum")
def test_an_empty_patch_has_no_infections():
    people = np.array([500.0, 0])
    params = {"B": people / 50, "rho": np.array([[0.0, 0], [1, 0]])}
    given = {"params": params, "initial": {"SF": people, "SM": people}}
    names = ["infection_F", "prevalence"]
    out = je.simulate(hiv_mobility(2), [0, 5], je.Gillespie(), runs=4, record=names, **given)
    assert (out["infection_F"][:, 1, 0] > 0).all() and (out["infection_F"][..., 1] == 0).all()
    assert (out["prevalence"][..., 1] == 0).all()
    model = hiv_mobility(2).bind(**given)
    slopes = jax.jit(jax.jacrev(lambda x: model.drift(0.0, x, model.at(0.0))))(model.initial)
    assert all(np.isfinite(each).all() for each in jax.tree.leaves(slopes))


def test_beta_may_differ_by_sex():
    model = hiv_two_sex("open").bind({"beta": 0.3, "beta_F": 0.8})
    state = {"SF": 90.0, "IF": 10.0, "SM": 60.0, "IM": 20.0}
    rates = model.rates(0.0, state, model.at(0.0))
    assert rates["infection_F"] == pytest.approx(0.8 * 90 * 20 / 80)
    assert rates["infection_M"] == pytest.approx(0.3 * 60 * 10 / 100)


def test_beta_from_partnership_figures():
    assert partnership_beta(0.5, 100, 0.005) == pytest.approx((1 - 0.995**50) / 0.5)
    assert partnership_beta(2, 100, 1) == 0.5
    with pytest.raises(je.InputError, match="positive duration"):
        partnership_beta(0, 100, 0.005)


def test_mistakes_are_named():
    with pytest.raises(je.InputError, match="closed"):
        hiv_two_sex("close")
    with pytest.raises(je.InputError, match=r"matrix of shape \(3, 3\)"):
        je.simulate(hiv_patches(patches=3), [0, 1], params={"beta": 0.5})
