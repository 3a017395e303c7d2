"""The disease-free state: that of a population which has never met the infection."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._analysis.dynamics import Dynamics, Vector, first_failure
from jaxepi._analysis.scales import generic_state, precision
from jaxepi._analysis.steady import find_steady_state
from jaxepi._analysis.susceptible_origins import SusceptibleOrigins
from jaxepi._engines.core.failure import BAD_INITIAL, Failure, cause, check_state

_OWN_STATE = " For R0 in a population of your choice, pass state=, such as state=model.initial."
NO_STEADY_STATE = cause(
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
    return model.pack(state), check_state(model, t, state, BAD_INITIAL)


def disease_free(dynamics: Dynamics) -> tuple[Vector, Array, Failure]:
    """The state, which cumulative compartments grow for ever, and any reason that there is none.

    The infected and recovered of the initial state are made susceptible again, which fixes the
    size of a closed population. The uninfected then move, arrive and die to a steady state.
    """
    initial, failure = initial_state(dynamics)
    # Routes and checks have no derivatives, and tracing theirs would take most of the time.
    fixed = jax.lax.stop_gradient(dynamics)
    origins = SusceptibleOrigins.of(fixed, initial)
    well = ~dynamics.mask(dynamics.model.infected)
    start = origins.restore(initial, recovered=True)

    def drift(x: Vector) -> Vector:
        return well * dynamics.without_infection(well * x)[0]

    x, found, growing, invariants = find_steady_state(dynamics, drift, start)
    known, start, invariants = jax.lax.stop_gradient((x := well * x, start, invariants))

    # A cumulative compartment may grow, or take in everyone, unless the full model reads it.
    generic = generic_state(known, 0)
    read = is_read(fixed, generic, invariants.rate)
    empty = (known * read).max() <= precision(0.6) * (start * read).max()
    failure = first_failure(
        failure,
        fixed.check(jnp.where(found & ~empty, known, start)),
        Failure.when(~found | (growing & read).any(), NO_STEADY_STATE),
        fixed.check_totals(invariants.conserved, invariants.read, well * generic, False),
        Failure.when(empty & (read & well).any(), VANISHES),
        _check_listed(fixed, origins.recovered, known, invariants.rate),
    )
    return x, growing, failure


def is_read(dynamics: Dynamics, generic: Vector, rate: Array) -> Array:
    """The states on which some rate depends, judged at a generic state."""
    (pulled,) = jax.vjp(dynamics.drift, generic)[1](generic_state(jnp.zeros_like(generic), 1))
    return jnp.abs(pulled) > precision(0.9) * rate


def imported(dynamics: Dynamics, x: Vector) -> Array:
    """By state, the infected who arrive in a unit of time though there are none."""
    return dynamics.drift(x) * dynamics.mask(dynamics.model.infected)


def _check_listed(dynamics: Dynamics, recovered: Array, x: Vector, rate: Array) -> Failure:
    """Whether a compartment that is taken for recovered leads to more infected."""
    arrivals, slopes = jax.value_and_grad(lambda x: imported(dynamics, x).sum())(x)
    slopes = slopes * recovered
    unlisted = (arrivals == 0) & (slopes.max() > precision(0.8) * rate)
    compartment, _ = dynamics.model.layout.locate(slopes.argmax())
    return Failure.when(unlisted, UNLISTED, compartment=compartment)
