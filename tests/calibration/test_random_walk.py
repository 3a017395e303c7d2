"""The settings of a random walk, against its recursion written out."""

import json
from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
import pytest

import jaxepi as je
from jaxepi._calibration.priors import Priors
from jaxepi._calibration.random_walk import Walk, walked_on

MODEL = je.Model(["X"], {"rate": 1.0}, flows={"case": je.Inflow("X", "rate")})
DAMPING = np.array([0.9, 0.9, 0.9, 0.9, 0.5, 0.5, 0.5])  # Of the steps at times 4, 6, ... 16.
WALK = je.RandomWalk(
    2,
    3.0,
    je.Piecewise([0, 8], [0.1, dist.LogNormal(0, 1)]),
    damping=je.Piecewise([0, 11], [0.9, 0.5]),
    drift=0.2,
    slope=dist.Normal(0, 1),
    start=2,
)


def twin(slope, innovations):
    steps = [slope]
    for damping, new in zip(DAMPING, innovations, strict=True):
        steps.append(0.2 + damping * (steps[-1] - 0.2) + new)
    return 3 * np.exp(np.cumsum([0, *steps[1:]]))


@pytest.mark.parametrize("fitted_to", [3, 9])
def test_a_walk_follows_its_settings_in_the_fit_and_after_it(fitted_to):
    priors, standard = Priors(MODEL, {"rate": WALK}, (0, 9)), np.array([0.3, -1.2, 0.7])
    values = priors.constrain(np.r_[np.log(0.4), -0.6, standard])[0]
    new = np.r_[standard * [0.1, 0.1, 0.4], np.zeros(4)]
    np.testing.assert_allclose(values["rate"], twin(-0.6, new)[:4])

    walk = Walk.restored(json.loads(json.dumps(priors.targets["rate"].walk.described())))
    targets = priors.targets | {"rate": replace(priors.targets["rate"], walk=walk)}
    draws = {name: np.asarray(each)[None] for name, each in values.items()}
    targets, found = walked_on(MODEL, targets, draws, 16, None, fitted_to)
    np.testing.assert_array_equal(targets["rate"].schedule.times, np.arange(2, 17, 2))
    np.testing.assert_allclose(found["rate"][0], twin(-0.6, new * (fitted_to == 9)))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"slope": 0.1}, "give drift"),
        ({"scale": je.Interpolated([0, 1], [1, 2])}, "as a Piecewise"),
        ({"scale": je.Piecewise([0, 1], [1, -2])}, "scale must lie"),
        ({"damping": je.Piecewise([0, 1], [0.5, dist.Normal()])}, "damping must lie"),
        ({"first": je.Piecewise([0, 1], [1, 2])}, "cannot vary in time"),
        ({"start": [1, 2]}, "one time or date"),
    ],
)
def test_faulty_settings_are_refused(settings, words):
    with pytest.raises(je.InputError, match=words):
        je.RandomWalk(**{"every": 1, "first": 1, "scale": 1} | settings)
