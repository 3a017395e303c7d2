"""The Fisher information of observed series."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float

from jaxepi._analysis.compiling import compiled
from jaxepi._calibration.likelihoods.likelihood import Likelihood, PathLikelihood
from jaxepi._calibration.observation.data import Data
from jaxepi._calibration.observation.densities import accurate, log_prob
from jaxepi._calibration.observation.information import of_correlated, with_weekday_means
from jaxepi._calibration.observation.link_normal import LINKS
from jaxepi._calibration.observation.series import Series
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.targets import Target, place
from jaxepi._engines.core.failure import Failure
from jaxepi._numerics.types import PyTree
from jaxepi._sensitivity.entries import Layout

# Replicated data sets, where there is no closed form below: an error of about 2% an observation.
_BATCHES, _BATCH = 200, 25
_NODES = 200


class Coordinates(eqx.Module):
    """Coordinates about a point: logarithms of its positive entries, and units of the others."""

    model: AbstractModel
    targets: dict[str, Target]
    layout: Layout = eqx.field(static=True)
    centre: Float[Array, " entry"]
    units: Float[Array, " entry"]

    def __call__(self, step: Float[Array, " entry"]) -> AbstractModel:
        # Only first derivatives are taken, so a unit equal to the value is a step in its logarithm.
        return place(self.model, self.targets, self.layout.split(self.centre + self.units * step))


@compiled
def information(local: Coordinates, data: Data, likelihood: Likelihood) -> tuple[Array, Failure]:
    """The information matrix in these coordinates.

    About a deterministic path it is the expected information, in which the observed values play no
    part. With process noise it is the sum of squares of each observation's conditional score.
    """
    origin, key = jnp.zeros(local.layout.size), jax.random.key(0)
    on_path = isinstance(likelihood, PathLikelihood)

    def evaluate(step: Array) -> tuple[PyTree, PyTree]:
        found = likelihood.evaluate(local(step), data, key)
        return found.expected if on_path else found.terms, (found.expected, found.failure)

    slopes, (means, failure) = jax.jacfwd(evaluate, has_aux=True)(origin)
    if on_path:
        parts = [_of_series(local, *each) for each in zip(data.series, means, slopes, strict=True)]
    else:
        parts = [_outer_products(each) for each in slopes]
    return with_weekday_means(jnp.asarray(sum(parts)), local, data.series), failure


def _outer_products(scores: Array) -> Array:
    flat = scores.reshape(-1, scores.shape[-1])
    return flat.T @ flat


def _of_series(local: Coordinates, series: Series, mean: Array, slope: Array) -> Array:
    if series.correlation is not None:
        return of_correlated(local, series, mean, slope)
    origin = jnp.zeros(local.layout.size)

    def distribution(step: Array) -> dist.Distribution:
        return series.distribution(local(step), mean + slope @ step)

    centre = distribution(origin)
    shape = centre.batch_shape
    missing = jnp.isnan(series.values).reshape(*shape, -1).any(-1)
    # Where the model gives exactly 0, most distributions are a point mass with no score.
    empty = mean == 0 if mean.shape == shape else False

    def squares(function: Callable[[Any], Array]) -> Array:
        scores = jax.jacfwd(lambda step: function(distribution(step)))(origin)
        unused = missing | (empty & ~jnp.isfinite(scores).all(-1))
        return _outer_products(jnp.where(unused[..., None], 0.0, scores))

    if type(centre) in LINKS:
        location = squares(lambda at: jnp.broadcast_to(at.loc / centre.scale, shape))
        return location + 2 * squares(lambda at: jnp.broadcast_to(jnp.log(at.scale), shape))
    if type(centre) is dist.Poisson:
        return squares(lambda at: 2 * jnp.sqrt(at.rate))
    if type(centre) in (dist.BinomialProbs, dist.BinomialLogits):
        trials = jnp.broadcast_to(centre.total_count, shape)
        return squares(lambda at: 2 * jnp.sqrt(trials) * jnp.arcsin(jnp.sqrt(at.probs)))
    if isinstance(centre, dist.GammaPoisson):
        counts, weights = _count_nodes(centre)
        return squares(lambda at: jnp.sqrt(weights) * log_prob(at, counts))

    def add(total: Array, key: Array) -> tuple[Array, None]:
        values = jnp.asarray(accurate(centre).sample(key, (_BATCH,)), float)
        return total + squares(lambda at: log_prob(at, values)), None

    keys = jax.random.split(jax.random.key(0), _BATCHES)
    return jax.lax.scan(add, jnp.zeros((origin.size,) * 2), keys)[0] / (_BATCHES * _BATCH)


def _count_nodes(distribution: dist.GammaPoisson) -> tuple[Array, Array]:
    """Counts that span a negative binomial, and the probability that each stands for."""
    mean = distribution.concentration / distribution.rate
    dispersion = 1 + 1 / distribution.rate
    sd = jnp.sqrt(mean * dispersion)
    low, high = jnp.maximum(mean - 8 * sd, 0), mean + 8 * sd + 20 * dispersion
    counts = jnp.round(jnp.expm1(jnp.linspace(jnp.log1p(low), jnp.log1p(high), _NODES)))
    padded = jnp.concatenate([counts[:1] - 1, counts, counts[-1:] + 1])
    weights = (padded[2:] - padded[:-2]) / 2 * jnp.exp(log_prob(distribution, counts))
    return counts, jnp.where(mean > 0, weights, 0.0)
