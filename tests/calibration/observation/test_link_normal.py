import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxepi as je
from jaxepi._calibration.observation.link_normal import PROBIT

INVERSES = {je.ProbitNormal: special.ndtr, je.LogitNormal: special.expit}


def test_the_probit_and_its_slope_are_scipys_far_into_the_tails():
    shares = np.r_[10.0 ** -np.arange(1, 290, 7), np.linspace(0.01, 0.99, 99), 0.5, 1 - 1e-12]
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(PROBIT.forward)))(shares)
    np.testing.assert_allclose(values, special.ndtri(shares), rtol=1e-12, atol=1e-15)
    np.testing.assert_allclose(slopes * stats.norm.pdf(values), 1, rtol=1e-9)
    ends = jax.jit(PROBIT.forward)(np.array([0, 1, -0.1, 1.1]))
    np.testing.assert_array_equal(ends, [-np.inf, np.inf, np.nan, np.nan])


@pytest.mark.parametrize(("family", "inverse"), INVERSES.items())
def test_each_summary_is_that_of_a_transformed_normal(family, inverse):
    loc, scale, z = np.array([-3, -0.8, 1]), np.array([0.02, 0.5, 1.5]), -0.7
    at = inverse(loc + scale * z)

    @jax.jit
    def summaries(loc, scale):
        law = family(loc, scale)
        drawn = law.sample(jax.random.key(0), (4000,))
        outside = family(loc, scale, validate_args=False).log_prob(jnp.array([0, 1, 1.5]))
        ours = law.log_prob(at), law.cdf(at), law.icdf(special.ndtr(z)), law.mean, law.variance
        return ours, law.cdf(drawn), outside

    ours, ranks, outside = summaries(loc, scale)
    stretch = (inverse(loc + scale * (z + 1e-5)) - inverse(loc + scale * (z - 1e-5))) / 2e-5
    laws = list(zip(map(stats.norm, loc, scale), inverse(loc), strict=True))
    first = np.array([law.expect(lambda x, m=m: inverse(x) - m, epsabs=1e-14) for law, m in laws])
    second = np.array(
        [law.expect(lambda x, m=m: (inverse(x) - m) ** 2, epsabs=1e-14) for law, m in laws]
    )
    density = np.log(stats.norm.pdf(z) / stretch)
    expected = density, [special.ndtr(z)] * 3, at, inverse(loc) + first, second - first**2
    np.testing.assert_allclose(ours, expected, rtol=1e-4)
    assert stats.kstest(np.ravel(ranks), "uniform").pvalue > 1e-3
    assert np.isneginf(outside).all()


@pytest.mark.parametrize("likelihood", [je.ODE(), je.LinearNoise()], ids=["ODE", "Kalman"])
def test_correlated_probits_are_multivariate_normal(likelihood):
    """So many people have almost no process noise, and the Kalman filter must agree."""
    model = je.Model(
        ["X"], {"k": 0.2}, {"X": 1e12}, {"out": je.Flow("X", None, "k")},
        outputs={"left": lambda t, x, p: x.X / 1e12},
    )  # fmt: skip
    times, shares = np.array([1, 2, 5.0]), np.array([0.8, 0.7, 0.3])
    seen = je.Observed(
        "left", times, shares, lambda m, p: je.ProbitNormal(PROBIT.forward(m), 0.2), correlation=0.6
    )
    covariance = 0.04 * 0.6 ** abs(times - times[:, None])
    law = stats.multivariate_normal(special.ndtri(np.exp(-0.2 * times)), covariance)
    expected = law.logpdf(special.ndtri(shares)) - stats.norm.logpdf(special.ndtri(shares)).sum()
    found = je.log_likelihood(model, seen, method=likelihood)
    assert found == pytest.approx(expected, abs=1e-4)
