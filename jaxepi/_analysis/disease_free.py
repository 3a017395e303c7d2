"""The state of a population that has never met the infection."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._analysis.dynamics import Dynamics, Vector
from jaxepi._analysis.steady import precision, settle, typical
from jaxepi._analysis.susceptible_origins import SusceptibleOrigins
from jaxepi._engines.core.failure import BAD_INITIAL, Failure, cause, check_state

_OWN_STATE = " For R0 in a population of your choice, pass state=, such as state=model.initial."
UNSETTLED = cause(
    "No disease-free state was found: without infection the population does not settle. Check "
    "that its inflows are balanced by losses." + _OWN_STATE
)
VANISHES = cause(
    "The only disease-free state is empty: without infection the population dies out, grows "
    "without bound, or has nobody in it." + _OWN_STATE
)
UNLISTED = cause(
    "People in {compartment} infect others or fall ill again, so it must be listed in infected."
)


def initial_state(dynamics: Dynamics) -> tuple[Vector, Failure]:
    """The packed initial state, and whether it and the rates there make sense."""
    model, t = dynamics.model, dynamics.time
    state = model.initial_state(model.at(t))
    x = model.pack(state)
    return x, check_state(model, t, state, BAD_INITIAL)


def disease_free(dynamics: Dynamics) -> tuple[Vector, Array, Failure]:
    """The state, which of its tallies grow for ever, and why there is none if so.

    The infected and recovered of the initial state are made susceptible again, which fixes the
    size of a closed population. The uninfected then move, arrive and die until they are at rest.
    """
    initial, failure = initial_state(dynamics)
    homes, well = SusceptibleOrigins.of(dynamics, initial), ~dynamics.mask(dynamics.model.infected)
    start = homes.restore(initial, recovered=True)
    rest = settle(dynamics, lambda x: well * dynamics.without_infection(well * x)[0], start)
    x, known = well * rest.x, jax.lax.stop_gradient(well * rest.x)

    # A tally may grow, or take in everyone, unless the model with its infection reads it.
    pulled = jax.vjp(dynamics.drift, typical(known, 0))[1](typical(jnp.zeros_like(x), 1))[0]
    read = jnp.abs(pulled) > precision(0.9) * rest.balance.rate
    empty = (known * read).max() <= precision(0.6) * (start * read).max()
    for later in (
        dynamics.check(jnp.where(rest.found & ~empty, known, start)),
        Failure.when(~rest.found | (rest.growing & read).any(), UNSETTLED),
        dynamics.check_totals(
            rest.balance.conserved, rest.balance.read, well * typical(known, 0), False
        ),
        Failure.when(empty & (read & well).any(), VANISHES),
        _check_listed(dynamics, homes, known, rest.balance.rate),
    ):
        failure = failure.then(later)
    return x, rest.growing, failure


def imported(dynamics: Dynamics, x: Vector) -> Array:
    """By state, the infected who arrive in a unit of time though there are none."""
    return dynamics.drift(x) * dynamics.mask(dynamics.model.infected)


def _check_listed(dynamics: Dynamics, homes: SusceptibleOrigins, x: Vector, rate: Array) -> Failure:
    """Whether a compartment that is taken for recovered leads to more infected."""
    arrivals, slopes = jax.value_and_grad(lambda x: imported(dynamics, x).sum())(x)
    slopes = slopes.reshape(-1, math.prod(dynamics.model.shape)).max(1) * homes.recovered
    unlisted = (arrivals == 0) & (slopes.max() > precision(0.8) * rate)
    return Failure.when(unlisted, UNLISTED, compartment=slopes.argmax())
