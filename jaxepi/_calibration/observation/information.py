"""What correlated errors and weekday factors add to the Fisher information of a series."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi._calibration.observation.correlation import NormalErrors
from jaxepi._calibration.observation.log_density import tiny
from jaxepi._calibration.observation.options import Named
from jaxepi._calibration.observation.series import Series
from jaxepi._declaration import AbstractModel

ModelAt = Callable[[Array], AbstractModel]
"""The model at a step from the point that is studied."""


def of_correlated(
    model_at: ModelAt, series: Series, mean: Array, slope: Array
) -> Float[Array, "entry entry"]:
    """The expected information, given the model's values and their slopes in a step.

    Given the last observation of its stratum, each is normal with a mean that is linear in it.
    """
    origin, mean = jnp.zeros(slope.shape[-1]), jnp.where(mean == 0, tiny(), mean)

    def parts(step: Array) -> tuple[Array, ...]:
        model = model_at(step)
        loc, scale, _ = NormalErrors.of(series.distribution(model, mean + slope @ step))
        rows, phi = series.last_errors(model)
        last_loc, last_scale = (jnp.take_along_axis(each, rows, 0) for each in (loc, scale))
        return loc, scale * phi / last_scale, scale * jnp.sqrt(1 - phi**2), last_loc, last_scale

    *_, sd, last_loc, last_scale = parts(origin)

    def standardised(step: Array) -> Array:
        loc, gain, own_sd, own_last, _ = parts(step)
        centre = loc + gain * (last_loc - own_last)
        return jnp.stack([centre / sd, gain * last_scale / sd, 2**0.5 * jnp.log(own_sd)])

    scores = jax.jacfwd(standardised)(origin)
    unused = jnp.isnan(series.values)[..., None] | ~jnp.isfinite(scores)
    scores = jnp.where(unused, 0.0, scores).reshape(-1, len(origin))
    return scores.T @ scores


def with_weekday_means(
    information: Float[Array, "entry entry"], model_at: ModelAt, listed: tuple[Series, ...]
) -> Float[Array, "entry entry"]:
    """The information, given that fitted weekday factors have a known mean."""
    origin = jnp.zeros(len(information))
    for series in (each for each in listed if isinstance(each.weekday, Named)):

        def log_mean(step: Array, series: Series = series) -> Array:
            return jnp.log(jnp.mean(series.option(model_at(step), "weekday"), 0)).ravel()

        slopes = jax.jacfwd(log_mean)(origin)
        # Scaling all seven changes no report, so this touches no direction that the data inform.
        information += 100 * jnp.trace(information) * slopes.T @ slopes
    return information
