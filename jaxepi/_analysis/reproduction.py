"""Reproduction numbers, by the next-generation matrix."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi._analysis.compiling import compiled
from jaxepi._analysis.disease_free import disease_free, initial_state
from jaxepi._analysis.dynamics import Dynamics, Vector, or_nan
from jaxepi._analysis.renewal import Generation, Linearised, growth_rate
from jaxepi._analysis.request import dynamics_of, require_infection
from jaxepi._analysis.scales import precision, size
from jaxepi._analysis.slopes import trace_amount
from jaxepi._analysis.spectrum import projector
from jaxepi._analysis.strata import names_without_stages
from jaxepi._analysis.susceptible_origins import SusceptibleOrigins
from jaxepi._base.errors import InputError, listing
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.triggers import changed_parameters, switches
from jaxepi._engines.core.failure import Failure, raise_failure
from jaxepi._engines.trajectory import Trajectory
from jaxepi._numerics.types import Params, Time


class NextGeneration(eqx.Module):
    """How a small outbreak begins.

    Attributes:
        r0: The basic reproduction number, the spectral radius of `matrix`.
        growth_rate: The exponential rate of growth, per unit of time.
        matrix: New infections in each state (row) caused by one in each state (column).
        names: Those states: the ones in which an infection can begin.
        shares: By infected compartment, over the strata, the share of transmission that comes from
            the people in it. They sum to 1.
        state: The disease-free state, by compartment.
    """

    r0: Float[Array, ""]
    growth_rate: Float[Array, ""]
    matrix: Float[Array, "entry entry"]
    names: tuple[str, ...] = eqx.field(static=True)
    shares: dict[str, Array]
    state: dict[str, Array]

    def __repr__(self) -> str:
        return f"NextGeneration(r0={self.r0}, growth_rate={self.growth_rate})"


def r0(
    model: AbstractModel,
    params: Params | None = None,
    *,
    time: Time = 0.0,
    state: Params | None = None,
    throw: bool = True,
) -> Float[Array, ""]:
    """The basic reproduction number: the spectral radius of the next-generation matrix.

    The disease-free state is found from the model. In a closed population it holds everyone of the
    initial state, with the infected and recovered susceptible again. Switches are off. Impulses,
    triggers and infections from outside are left out.

    It works under `jit`, `vmap`, `grad` and `jacfwd`.

    Args:
        model: A `Model` or a `StepModel` that marks its infections and its infected compartments.
        params: Parameter values that override the model's, by name.
        time: The time, or date, at which time-varying parameters are read.
        state: The population that the infection meets, in place of the disease-free state; it
            overrides the initial state by compartment. Its infected count as susceptible.
        throw: If False, the result is NaN where R0 is not defined, and no error is raised.

    Raises:
        InputError: If the model does not mark its infections.
        SimulationError: If there is no disease-free state, or a rate is not valid there.

    Example:
        >>> value = je.r0(je.models.sir(), {"beta": 0.3, "gamma": 0.1})
        >>> slope = jax.grad(lambda beta: je.r0(je.models.sir(), {"beta": beta}))(0.3)
    """
    dynamics = require_infection(dynamics_of(model, params, state, time))
    value, failure = _r0(dynamics, state is not None)
    return raise_failure(dynamics.model, failure, value) if throw else value


def next_generation(
    model: AbstractModel,
    params: Params | None = None,
    *,
    time: Time = 0.0,
    state: Params | None = None,
    throw: bool = True,
) -> NextGeneration:
    """R0 with its matrix, each group's share of transmission, and the early growth rate.

    It takes the arguments of `r0`, and returns `.r0`, `.growth_rate`, `.matrix` over the states in
    `.names`, `.shares[compartment]` and the disease-free `.state[compartment]`.

    Example:
        >>> found = je.next_generation(je.models.hiv_risk_groups(experiment=2))
        >>> by_group = found.shares["I"]
    """
    dynamics = require_infection(dynamics_of(model, params, state, time))
    found, failure = _next_generation(dynamics, state is not None)
    return raise_failure(dynamics.model, failure, found) if throw else found


def effective_r(trajectory: Trajectory, *, throw: bool = True) -> Float[Array, "*run time"]:
    """The effective reproduction number, Rt, at each time of a simulation.

    It is the number of infections that one would cause if conditions stayed as they are at that
    time: β S / (γ N) in the SIR model, and 1 at an endemic equilibrium. In a step model the
    infected progress and recover as they would if there were few of them.

    Args:
        trajectory: A result of `simulate` that records every compartment.
        throw: If False, the result is NaN where the number is not defined.

    Example:
        >>> path = je.effective_r(je.simulate(je.models.sir(), range(15)))
    """
    if not isinstance(trajectory, Trajectory):
        raise InputError(
            "effective_r takes a simulation's result: je.effective_r(je.simulate(model, times))."
        )
    model = trajectory.model
    if changed := changed_parameters(model):
        raise InputError(
            f"effective_r cannot follow the Trigger that changes {listing(changed)}. Use a Switch."
        )
    needed = [*model.compartments, *switches(model)]
    if missing := [name for name in needed if name not in trajectory.names]:
        raise InputError(
            f"effective_r needs every compartment and Switch: also record {listing(missing)}."
        )
    dynamics = require_infection(dynamics_of(model, None, None, 0.0))
    states = {name: trajectory[name] for name in needed}
    values, failure = _along(dynamics, trajectory.times, states)
    return raise_failure(model, failure, values) if throw else values


def _population(dynamics: Dynamics, given: bool) -> tuple[Vector, Array, Failure]:
    if not given:
        return disease_free(dynamics)
    x, failure = initial_state(dynamics)
    x = SusceptibleOrigins.of(dynamics, x).restore(x, recovered=False)
    return x, jnp.zeros(x.size, bool), failure.then(dynamics.check(x))


@compiled
def _r0(dynamics: Dynamics, given: bool) -> tuple[Array, Failure]:
    """R0, or NaN and the reason; in the initial state if that is `given` as the population."""
    x, _, failure = _population(dynamics, given)
    value, later = Generation.at(dynamics, x).number()
    failure = failure.then(later)
    return or_nan(failure, value), failure


@compiled
def _next_generation(dynamics: Dynamics, given: bool) -> tuple[NextGeneration, Failure]:
    model = dynamics.model
    x, growing, failure = _population(dynamics, given)
    generation = Generation.at(dynamics, x)
    value, later = generation.number()
    failure = failure.then(later)
    caused = generation.made_in @ projector(generation.matrix, value).sum(1)
    caused = caused / jnp.where(value > 0, caused.sum(), jnp.nan)
    shares = dynamics.shown(jnp.zeros_like(x).at[dynamics.rows(model.infected)].set(caused))
    found = NextGeneration(
        r0=value,
        growth_rate=growth_rate(dynamics, x),
        matrix=jnp.where(generation.endless, jnp.nan, generation.matrix),
        names=tuple(names_without_stages(model.layout, dynamics.targets)),
        shares={name: shares[name] for name in model.infected},
        state=dynamics.shown(jnp.where(growing, jnp.inf, x)),
    )
    return or_nan(failure, found), failure


@eqx.filter_jit
def _along(dynamics: Dynamics, times: Array, states: dict[str, Array]) -> tuple[Array, Failure]:
    model = dynamics.model
    infected = dynamics.mask(model.infected)
    origins = SusceptibleOrigins.of(dynamics, initial_state(dynamics)[0])

    def one(inputs: tuple[Array, dict[str, Array]]) -> tuple[Array, Failure]:
        t, state = inputs
        on = {name: v for name, v in state.items() if name not in model.compartments}
        now = type(dynamics)(model._with(parameters=model.parameters | on), t)
        # Rates see only the totals over stages, so everyone may as well be in the first.
        x = model.pack({c: model.layout.entering(c, state[c], c) for c in model.compartments})
        # Contacts are those of a few infected among everyone. Scaling them to the incidence that
        # there is then allows for who is no longer susceptible, and for any saturation.
        uninfected = origins.restore(x, recovered=False)
        seeded = jnp.where(infected, jnp.maximum(x, precision(0.6) * size(x)), x)
        linear = Linearised.at(now, uninfected).infects @ seeded[now.rows(model.infected)]
        actual = now.without_infection(seeded)[1] - now.without_infection(x * ~infected)[1]
        scale = jnp.where(linear > 0, actual / jnp.where(linear > 0, linear, 1), 1.0)
        ambient = jnp.where(infected, jnp.maximum(x, trace_amount()), x)
        value, failure = Generation.at(now, uninfected, ambient).number(scale)
        # A run that failed is NaN already, and has said why.
        lost = jnp.isnan(x).any()
        failure = jax.tree.map(lambda a, b: jnp.where(lost, a, b), Failure.none(), failure)
        return value * jnp.where(failure.ok & ~lost, 1, jnp.nan), failure

    first = states[model.compartments[0]]
    leading = first.shape[: first.ndim - len(model.axes_of(model.compartments[0]))]
    flat = {name: each.reshape(-1, *each.shape[len(leading) :]) for name, each in states.items()}
    values, failures = jax.lax.map(one, (jnp.broadcast_to(times, leading).ravel(), flat))
    return values.reshape(leading), jax.tree.map(lambda a: a[jnp.argmin(failures.ok)], failures)
