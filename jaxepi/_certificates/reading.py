"""Reading from a model what a theorem needs, and refusing a model that it does not cover."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxepi._base.errors import InputError, listing
from jaxepi._declaration import AbstractModel, StepModel
from jaxepi._declaration.expectation import Expectation
from jaxepi._declaration.inputs import DerivedInitial
from jaxepi._declaration.names import parameters_read
from jaxepi._engines.core.time_grid import parameters_of_step, steps_by
from jaxepi._numerics.tracing import is_traced
from jaxepi._numerics.types import Params, Times

MOST_STEPS = 2_000_000  # of a majorant, each taken in Python


def refusal(cause: str) -> InputError:
    """The error for a model that no theorem covers."""
    return InputError(
        f"No extinction certificate applies: {cause}. A certificate is a global claim, issued only "
        "under a theorem's hypotheses. je.r0(model) gives the local threshold."
    )


def require(valid: Any, cause: str) -> None:
    """Refuse the model unless every entry is true."""
    if not np.all(valid):
        raise refusal(cause)


def amounts(values: ArrayLike) -> np.ndarray:
    """Whether each entry is finite and not negative."""
    return np.isfinite(values) & (np.asarray(values) >= 0)


def infected_states(model: AbstractModel) -> tuple[str, ...]:
    """The names of the infected states, in the order of `model.infected`."""
    names = model.state_names()
    return tuple(names[row] for row in model.layout.rows(model.infected))


def initial_state(model: AbstractModel, start: float) -> dict[str, np.ndarray]:
    """The (mean) people at the start, with strata flattened."""
    state = model.initial_state(model.at(start))
    found = {name: np.asarray(state[name], float).ravel() for name in model.compartments}
    for name, people in found.items():
        require(amounts(people), f"the initial value of {name!r} is negative or not finite")
    return found


def constants(
    model: StepModel, start: float, names: Collection[str], may_vary: str
) -> dict[str, np.ndarray]:
    """The values of parameters that the theorem takes to be constant."""
    require(not model.impulses, "the theorem for this model has no impulses")
    p, schedules, found, varying = model.at(start), set(model.schedules()), {}, []
    for name in names:
        with parameters_read() as reads:
            found[name] = np.asarray(p[name], float)
        if reads & schedules:
            varying.append(name)
    require(not varying, f"only {may_vary} may vary with time, and not {listing(varying)}")
    return found


def steps(model: StepModel, start: float, times: Times) -> np.ndarray:
    """How many steps end by each time."""
    if (span := np.max(times) - start) > MOST_STEPS * model.dt:
        raise InputError(
            f"The majorant would take {span / model.dt:.3g} steps, and the limit is "
            f"{MOST_STEPS:,}. Use a shorter span."
        )
    return np.asarray(steps_by(jnp.asarray(start), jnp.asarray(times, float), model.dt))


def by_step(model: StepModel, start: float, names: Collection[str]) -> dict[str, np.ndarray]:
    """Parameters' values in each step, up to one from which they no longer change."""
    last = max([start, *(float(each.times[-1]) for each in model.schedules().values())])
    count = int(steps(model, start, last)) + 2

    def values(step: Array) -> Params:
        p = parameters_of_step(model, jnp.asarray(start), step)[1]
        return {name: p[name] for name in names}

    found = jax.vmap(values)(jnp.arange(count))
    return {name: np.asarray(each, float) for name, each in found.items()}


class _Marked:
    """A `draw` whose results are tracers, as is whatever depends on them."""

    def __init__(self, zero: Array) -> None:
        self.zero = zero
        self.made: list[Any] = []

    def __getattr__(self, distribution: str) -> Any:
        def draw(*arguments: Any, **named: Any) -> Any:
            mean = getattr(Expectation(), distribution)(*arguments, **named)
            counts = mean + self.zero
            if not isinstance(mean, jax.core.Tracer):
                self.made.append(counts)
            return counts

        return draw


def starts_independently(model: AbstractModel, start: float) -> bool:
    """Whether each compartment starts fixed, or as a draw of its own with fixed arguments.

    The majorants multiply means, which bounds the mean of a product only if sizes are not
    positively correlated and vary no more than Poisson counts do.
    """
    if any(isinstance(layer, DerivedInitial) for layer in model.initial_layers):
        return False
    verdict = []

    def look(zero: Array) -> Array:
        draw, state = _Marked(zero), dict[str, Any]()
        for layer in model.initial_layers:
            state.update(layer(model.at(start), draw))
        random = [v for v in state.values() if is_traced(v)]
        whole = {id(each) for each in draw.made if each.size == math.prod(model.shape)}
        verdict.append(len({id(each) for each in random} & whole) == len(random))
        return zero

    jax.vmap(look)(jnp.zeros(1))
    return verdict[0]


DEPENDENT_START = (
    "The initial sizes are not fixed numbers or separate draws, so the majorant need not bound "
    "the means. Pass initial= with fixed numbers for bounds from that state."
)


def unbounded(bounds: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The same shapes, with no bound."""
    return {name: np.full_like(each, np.inf) for name, each in bounds.items()}
