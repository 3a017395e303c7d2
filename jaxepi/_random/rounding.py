"""Rounding to whole people without bias."""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .continuous import uniform
from .streams import Stream


def round_together(
    stream: Stream, amounts: Mapping[str, Array], shared: int | None = None
) -> dict[str, Array]:
    """Round arrays of one shape up or down at random, keeping every mean.

    Fractions are laid end to end, stratum by stratum, and cut at whole numbers from one random
    offset (systematic sampling). So a whole total is kept, as is that of each stratum when all of
    those are whole: what a transfer takes from one compartment, it gives to the others.
    Arrays of unlike shapes have their strata along the first `shared` dimensions.
    """
    if not amounts:
        return {}
    columns = [jnp.reshape(each, (*jnp.shape(each)[:shared], -1)) for each in amounts.values()]
    values = jnp.concatenate(columns, -1)
    whole = jnp.floor(values)
    fractions = jnp.where(jnp.isfinite(values), values - whole, 0).reshape(-1, values.shape[-1])
    within = jnp.cumsum(fractions, -1)
    # A total that is whole but for the arithmetic's error is meant to be whole.
    slack = 8 * jnp.finfo(values.dtype).eps * jnp.abs(values).reshape(within.shape).sum(-1)
    totals = _snap(within[:, -1], slack)
    extra = totals - jnp.floor(totals)
    ends = jnp.cumsum(extra)
    ends = ends.at[-1].set(_snap(ends[-1], jnp.where(extra > 0, slack, 0).sum())) + uniform(stream)
    starts = jnp.concatenate([uniform(stream)[None], ends[:-1]])
    given = (jnp.floor(totals) + jnp.floor(ends) - jnp.floor(starts))[:, None]
    cuts = jnp.minimum(jnp.floor(starts[:, None] % 1 + within), given).at[:, -1:].set(given)
    raised = jnp.diff(cuts, axis=-1, prepend=0).reshape(values.shape)
    parts = lax.split(whole + raised, [each.shape[-1] for each in columns], values.ndim - 1)
    return {n: part.reshape(jnp.shape(amounts[n])) for n, part in zip(amounts, parts, strict=True)}


def _snap(x: Array, slack: Array) -> Array:
    return jnp.where(jnp.abs(x - jnp.round(x)) <= jnp.minimum(slack, 0.01), jnp.round(x), x)
