"""The later values of an `Extrapolated` covariate, against their closed forms."""

import numpy as np
import pytest

import jaxepi as je

YEARS, SHARES = [2000, 2001, 2002, 2003, 2004], [0.0, 0.1, 0.3, 0.4, 0.6]
AHEAD = np.arange(1, 4)


def test_the_trend_goes_on_and_slows_near_a_limit():
    still = np.zeros((3, 1))
    free = je.Extrapolated(YEARS, SHARES, 0, over=2).later(still)[:, 0]
    np.testing.assert_allclose(free, 0.6 + 0.15 * AHEAD)
    rising = je.Extrapolated(YEARS, SHARES, 0, over=2, high=0.9).later(still)[:, 0]
    np.testing.assert_allclose(rising, 0.9 - 0.3 * np.exp(-0.15 * AHEAD / 0.3))
    falling = je.Extrapolated(YEARS, 1 - np.array(SHARES), 0, over=2, low=0.1).later(still)[:, 0]
    np.testing.assert_allclose(falling, 1 - rising)
    assert (je.Extrapolated(YEARS, SHARES, 0, high=0.5).later(still) == 0.6).all()


def test_the_walk_has_the_variance_of_summed_autoregressive_steps():
    covariate = je.Extrapolated(YEARS, SHARES, 0.02, damping=0.5)
    effects = covariate.later(np.eye(3)) - covariate.later(np.zeros((3, 1)))
    exact = 0.02**2 * np.cumsum(((1 - 0.5**AHEAD) / (1 - 0.5)) ** 2)
    np.testing.assert_allclose((effects**2).sum(1), exact)


def test_peers_count_only_by_their_recent_values_up_to_the_last_time():
    peers = [
        je.Interpolated([2002, 2003, 2004, 2005], [0, 0.05, 0.1, 99]),
        je.Interpolated([1990, 1991, 1992], [0, 50, 99]),
        je.Interpolated([2005, 2006], [0, 99]),
    ]
    gap, rise = je.Extrapolated(YEARS, SHARES, 0, over=2, peers=peers, pooling=0.75).trend()
    assert (gap, rise) == pytest.approx((1, 0.25 * 0.15 + 0.75 * 0.05))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"scale": -1}, "scale must be one number from 0"),
        ({"low": 1, "high": 0}, "high must be one number from 1"),
        ({"pooling": 0.5}, "both peers and pooling"),
        ({"values": [0, 1, 2, 3, np.nan]}, "finite|NaN"),
    ],
)
def test_faulty_settings_are_named(options, words):
    with pytest.raises(je.InputError, match=words):
        je.Extrapolated(**{"times": YEARS, "values": SHARES, "scale": 0.1} | options)
