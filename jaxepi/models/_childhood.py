"""The children of the tuberculosis model: one cohort for each day of birth, kept in rings.

Each age band has a running total of the exposure that a child in it would have had. A cohort's
exposure in the band is that total when it leaves less the total when it entered, so a day touches
only the cohorts that cross a boundary. Slots depend on the time alone, which all runs share.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._base.errors import InputError

_FEW_BANDS = 16


def hazards(p: Any, days: int) -> Array:
    """The hazard for each contact place, r_N of section 2: by age band, or by day of age."""
    bands = jnp.size(p.age_bands) + 1
    shapes = {jnp.shape(p.lambda_j), jnp.shape(p.delta_j)} - {(), (1,)}
    if shapes not in (set(), {(bands,)}, {(days,)}):
        raise InputError(
            f"lambda_j and delta_j have shapes {jnp.shape(p.lambda_j)} and {jnp.shape(p.delta_j)}. "
            f"Each is one number, or both have one for each of the {bands} age bands, or both "
            f"have one for each of the {days} days of age."
        )
    chance = jnp.broadcast_to(p.lambda_j * p.delta_j, shapes.pop() if shapes else (bands,))
    return jnp.where(chance >= 0, -jnp.log1p(-chance), jnp.nan)


def last_days(p: Any, days: int) -> Array:
    """The age in days at which each entry of `hazards` ends. Bands past childhood are empty."""
    if len(hazards(p, days)) != jnp.size(p.age_bands) + 1:
        return jnp.arange(1, days + 1)
    return jnp.append(jnp.minimum(jnp.round(jnp.ravel(p.age_bands)), days), days).astype(int)


@functools.cache  # The same function each time, so that two models share compiled code.
def history(days: int) -> dict[str, Any]:
    """The history of a childhood of so many days, before anybody is born."""
    ring = np.zeros(days + 1)
    return {
        "day": 0,
        "births": ring,
        "exposure": ring,
        "band_totals": functools.partial(_no_exposure, days),
    }


def _no_exposure(days: int, p: Any) -> Array:
    return jnp.zeros_like(hazards(p, days))


def _slot(t: Array, age: Any, x: Any) -> Array:
    """Where the cohort is kept that has this age, in days, when the step from `t` ends."""
    return (jnp.floor(t).astype(int) + 1 - age) % len(x.births)


def _put(ring: Array, slot: Array, value: Array) -> Array:
    # A scatter, which `.at` makes, would keep XLA from compiling the loop of steps as one kernel.
    return jax.lax.dynamic_update_index_in_dim(ring, value, slot, 0)


def born(t: Array, x: Any, births: Array) -> tuple[Array, Array]:
    """The ring with today's mean births, and those of the cohort that comes of age today."""
    ring = _put(x.births, _slot(t, 1, x), jnp.where(births >= 0, births, jnp.nan))
    return ring, ring[_slot(t, len(ring) - 1, x)]


def exposed(t: Array, x: Any, p: Any, places: Array) -> tuple[dict[str, Array], Array]:
    """The history after today's contacts, and the chance (1.21) for those who come of age."""
    days = len(x.exposure) - 1
    totals, ends = x.band_totals + hazards(p, days) * places, last_days(p, days)
    ring = _put(x.exposure, _slot(t, 0, x), -totals[0])
    slots, crossing = _slot(t, ends, x), totals - jnp.append(totals[1:], 0)
    if len(ends) > _FEW_BANDS:
        ring = ring.at[slots].add(crossing)
    else:
        for slot, amount in zip(slots, crossing, strict=True):
            ring = _put(ring, slot, ring[slot] + amount)
    # Rounding in the totals may leave an exposure of 0 just below it.
    exposure = ring[_slot(t, days, x)]
    chance = -jnp.expm1(-jnp.where(exposure < 0, 0, exposure))
    in_order = (jnp.diff(ends, prepend=0) >= 0).all()
    return {"exposure": ring, "band_totals": totals}, jnp.where(in_order, chance, jnp.nan)
