"""The renewal equation, with which the effective reproduction number, Rt, is estimated.

Fraser, "Estimating individual and household reproduction numbers in an emerging epidemic". The
seeding and the depletion of susceptibles are those of the R package EpiNow2.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi._base.checks import whole
from jaxepi._base.errors import InputError
from jaxepi._declaration import StepModel
from jaxepi._declaration.alignment import shape_of
from jaxepi._declaration.inputs import as_axes
from jaxepi._declaration.lag_labels import by_lag
from jaxepi._declaration.values import as_floats
from jaxepi._numerics.discretisation import NODES, NODES_IF_KNOWN, ended_by, require_waiting_time

_TAIL, _LONGEST = 1e-6, 366  # By default a distribution is cut where this share of it is left.
_DESCRIPTIONS = {
    "R": "The reproduction number: infections caused by each infection",
    "generation_time": "The share of onward infections on each day after infection, from day 1",
    "initial_infections": "Infections on the day that ends at the start",
    "initial_growth": "The growth rate of infections before the start, per day",
    "I": "Infections on the latest day",
    "infection": "New infections",
    "growth_rate": "The growth rate that R implies, per day",
}


def renewal(
    generation_time: Any = (0.3, 0.5, 0.2),
    *,
    longest: int | None = None,
    population: Any = None,
    axes: Mapping[str, Any] | None = None,
    parameters: Mapping[str, Any] | None = None,
) -> StepModel:
    """The renewal equation, by days: I[t] = R × (g[1] I[t - 1] + g[2] I[t - 2] + ...).

    Give "R" a `RandomWalk` prior and observe the flow "infection" with a `delay`, to estimate Rt.
    Before the start, infections grow at "initial_growth" up to "initial_infections" a day; by
    default that is the rate which the first R implies. `ChainBinomial()` draws Poisson counts.
    Those early infections transmit but are not reported, so start a fit a delay before its data.

    Args:
        generation_time: The shares g by day, from day 1; or a continuous distribution, which is put
            on days as a delay is, without day 0; or a function of `p` that gives either. The
            default is only an example: Rt depends on it, so give that of your disease.
        longest: The last day of a distribution. One that a function gives needs it.
        population: If given, susceptibles "S" run out: I = S × (1 - exp(-R Σ g I / S)).
        axes: Strata, such as regions, each with an epidemic of its own.
        parameters: Other default values, such as those that `generation_time` reads.

    Example:
        >>> model = je.models.renewal([0.3, 0.5, 0.2])
        >>> out = je.simulate(model, range(15), params={"R": je.Piecewise([0, 7], [1.5, 0.8])})
    """
    days = None if longest is None else whole(longest, "longest")
    if callable(generation_time) and not hasattr(generation_time, "log_prob"):
        shares: Any = partial(_fitted_shares, generation_time, days)
    else:
        shares = _by_day(generation_time, days, known=True)
    defaults = {"R": 1.5, "initial_infections": 10.0, "initial_growth": _growth_rate}
    defaults |= {"generation_time": shares} | ({} if population is None else {"N": population})
    described = {} if population is None else {"N": "Susceptibles at the start", "S": "Susceptible"}
    return StepModel(
        ["I"] if population is None else ["S", "I"],
        defaults | dict(parameters or {}),
        _start if population is None else _start_of_finite,
        _step,
        history={"earlier": partial(_earlier, shape_of(as_axes(axes)))},
        infections={"infection": "I"},
        infected=["I"],
        axes=axes,
        outputs={"growth_rate": _current_growth},
        time_unit="day",
        name="renewal",
        descriptions=_DESCRIPTIONS | described,
    )


def _start(p: Any) -> dict[str, Array]:
    return {"I": p.initial_infections}


def _start_of_finite(p: Any) -> dict[str, Array]:
    return {"S": p.N, "I": p.initial_infections}


def _earlier(shape: tuple[int, ...], p: Any) -> Array:
    ago = np.arange(1, len(p.generation_time)).reshape(-1, *[1] * len(shape))
    return jnp.broadcast_to(p.initial_infections, shape) * jnp.exp(-p.initial_growth * ago)


def _current_growth(t: Array, x: Any, p: Any) -> Array:
    return jnp.broadcast_to(_growth_rate(p), x.I.shape)


def _step(t: Array, x: Any, p: Any, draw: Any) -> dict[str, Array]:
    recent = jnp.concatenate([x.I[None], x.earlier])
    mean = p.R * jnp.tensordot(_normalised(p.generation_time), recent, 1)
    if "S" not in x:
        new = draw.poisson(mean)
        return {"I": new, "earlier": recent[:-1], "infection": new}
    new = draw.binomial(x.S, -jnp.expm1(-mean / jnp.maximum(x.S, 1e-12)))
    return {"S": x.S - new, "I": new, "earlier": recent[:-1], "infection": new}


def _normalised(shares: Array) -> Array:
    return shares / shares.sum()


def _growth_rate(p: Any) -> Array:
    """The r at which R Σ g[k] exp(-r k) = 1 (Euler and Lotka), by Newton's method on its log."""
    shares = _normalised(p.generation_time)
    days = np.arange(1, len(shares) + 1)

    def improved(r: Array, log_r: Array, shares: Array) -> Array:
        # Measured from the first or last day, whichever keeps the terms from overflowing.
        edge = jnp.where(r > 0, 1, len(days))
        terms = shares * jnp.exp(-r[..., None] * (days - edge[..., None]))
        total = terms.sum(-1)
        return r + (log_r + jnp.log(total) - r * edge) * total / (terms * days).sum(-1)

    given = jnp.log(jnp.maximum(jnp.asarray(p.R, float), 1e-6)), shares
    fixed = jax.lax.stop_gradient(given)
    r = jax.lax.fori_loop(0, 10, lambda _, r: improved(r, *fixed), jnp.zeros_like(given[0]))
    return improved(r, *given)  # One step from the root carries its derivative.


def _fitted_shares(function: Callable[[Any], Any], longest: int | None, p: Any) -> ArrayLike:
    return _by_day(function(p), longest, known=False)


def _by_day(given: Any, longest: int | None, known: bool) -> ArrayLike:
    """The shares of a generation time on days 1, 2 and so on."""
    if not hasattr(given, "log_prob"):
        shares = as_floats(by_lag(given, "generation_time", first=1), "generation_time")
        sound = not known or ((shares >= 0).all() and abs(shares.sum() - 1) < 0.02)
        if shares.ndim != 1 or not sound:
            raise InputError(
                "generation_time must be a distribution, or shares by day from day 1, with none "
                f"below 0 and a sum of 1, not {given!r:.60}."
            )
        if longest is not None:
            raise InputError(
                "longest cuts a distribution, but generation_time gives shares by day."
            )
        return shares
    require_waiting_time(given, "generation_time")
    if given.batch_shape:
        raise InputError("generation_time must be one distribution, which all strata share.")
    if longest is None and not known:
        raise InputError("A generation time that depends on parameters needs longest=, in days.")
    after = np.arange((longest or _LONGEST) + 1.0)
    below = ended_by(given, after, np.ones_like(after), np.inf, NODES_IF_KNOWN if known else NODES)
    if known:
        below = np.asarray(below, float)
        if not below[-1] - below[0] > 0 or (longest is None and below[-1] < 1 - _TAIL):
            raise InputError(
                "generation_time must have mass after day 0, and end within a year unless it is "
                "cut by longest=."
            )
        below = below if longest else below[: max((below < 1 - _TAIL).sum() + 1, 2)]
    return (below[1:] - below[:-1]).clip(0) / (below[-1] - below[0])
