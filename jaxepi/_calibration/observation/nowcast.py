"""The final count of a row that is partly reported: what is in, and a draw of what is to come."""

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxepi._calibration.observation.densities import accurate


def completed(
    reports: Array,
    built: dist.Distribution,
    times: Array,
    values: Array,
    ages: ArrayLike,
    incomplete: int,
    key: PRNGKeyArray,
) -> Array:
    """The `reports`, with those at the time of a partly reported count drawn given that count.

    Each event is taken to be in or not on its own. What is to come is then Poisson; or negative
    binomial, with the gamma factor that it shares with the count so far updated by that count.
    Other families do not split so, and their reports stay as they are.

    Args:
        reports: Drawn from `built`, for every row.
        built: The distribution of every row.
        times: Of the rows. A complete row may have the time of an incomplete one.
        values: NaN where there is none.
        ages: Each row's place among the latest.
        incomplete: How many of the latest are.
        key: For what is to come.
    """
    if not isinstance(built, dist.Poisson | dist.GammaPoisson):
        return reports
    latest = jnp.arange(incomplete)[:, None] == ages
    rows = latest.argmax(1)
    same = jnp.isclose(times[:, None], jnp.asarray(times)[rows], 1e-12, 1e-9) & latest.any(1)
    partial = rows[same.argmax(1)]
    mean = jnp.broadcast_to(accurate(built).mean, values.shape)
    so_far, expected = jnp.asarray(values)[partial], mean[partial]
    known = same.any(1).reshape(-1, *[1] * (values.ndim - 1)) & ~jnp.isnan(so_far)
    known &= mean > expected
    so_far, rest = jnp.where(known, so_far, 0), jnp.where(known, mean - expected, 1)
    later: dist.Distribution = dist.Poisson(rest)
    if isinstance(built, dist.GammaPoisson):
        size = jnp.broadcast_to(built.concentration, values.shape)
        factor = (1 + so_far / size) / (1 + jnp.where(known, expected, 0) / size)
        later = dist.NegativeBinomial2(rest * factor, size + so_far)
    return jnp.where(known, so_far + accurate(later).sample(key), reports)
