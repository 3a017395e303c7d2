"""The bifurcation diagram: equilibria as one parameter varies."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.optimize import brentq

from jaxepi._analysis.compiling import compiled
from jaxepi._analysis.disease_free import initial_state
from jaxepi._analysis.dynamics import Dynamics, Vector
from jaxepi._analysis.equilibria import (
    IMPORTED,
    NO_ENDEMIC,
    Equilibrium,
    assess,
    equilibrium,
)
from jaxepi._analysis.invariants import Invariants
from jaxepi._analysis.reproduction import r0
from jaxepi._analysis.request import dynamics_of, require_infection
from jaxepi._analysis.scales import precision, size
from jaxepi._base.errors import InputError, SimulationError, unknown
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.values import as_floats
from jaxepi._engines.core.failure import Failure, cause
from jaxepi._numerics.tracing import is_traced
from jaxepi._numerics.types import Params, Time

NO_BREAKPOINT = cause("No equilibrium was found between the disease-free and the endemic one.")
_STARTS = (1e-3, 0.1, 0.4, 0.8)  # Shares of the way to the endemic state.
_NEWTON_STEPS = 40


@dataclass(frozen=True, repr=False)
class Bifurcation:
    """Equilibria by value of a parameter. Each branch has a first axis over the values, and is NaN
    where `.exists` is False.

    Attributes:
        parameter: Its name.
        values: Its values, or its multiples if `relative`.
        r0: R0 at each.
        thresholds: The values at which R0 passes 1.
        disease_free: The branch without infection.
        endemic: The branch with it.
        breakpoint: Where an endemic state outlives R0 = 1 (a backward bifurcation), the unstable
            one below it, which an outbreak must pass in order to persist.
    """

    model: AbstractModel
    parameter: str
    relative: bool
    values: np.ndarray
    r0: np.ndarray
    thresholds: np.ndarray
    disease_free: Equilibrium
    endemic: Equilibrium
    breakpoint: Equilibrium

    def plot(self, names: str | Sequence[str] | None = None) -> Any:
        """The bifurcation diagram: of all the infected, or of these compartments and outputs."""
        from jaxepi._plots.bifurcation import plot_bifurcation

        return plot_bifurcation(self, names)

    def __repr__(self) -> str:
        passes = ", ".join(f"{each:.6g}" for each in self.thresholds) or "none"
        return (
            f"Bifurcation({self.parameter!r} at {len(self.values)} values, endemic at "
            f"{int(self.endemic.exists.sum())}, R0 = 1 at: {passes})"
        )


def bifurcation(
    model: AbstractModel,
    parameter: str,
    values: Any,
    params: Params | None = None,
    *,
    relative: bool = False,
    initial: Params | None = None,
    time: Time = 0.0,
) -> Bifurcation:
    """R0 and the equilibria at each value of one parameter; `.plot()` draws the diagram.

    The result has `.values`, `.r0`, `.thresholds` (where R0 passes 1) and three branches shaped
    like an `equilibrium` with a first axis over the values: `.disease_free`, `.endemic`, and
    `.breakpoint`, the unstable branch of a backward bifurcation.

    Args:
        model: A `Model` or a `StepModel`.
        parameter: The name of the parameter.
        values: Two or more numbers, in order. Every entry of an array parameter takes each.
        params: Values of other parameters that override the model's.
        relative: Whether `values` multiply the parameter, as suits a matrix of contacts.
        initial: As for `equilibrium`, like `time`.

    Example:
        >>> diagram = je.bifurcation(je.models.hiv_two_sex(), "beta", [0.05, 0.2, 0.35, 0.5])
        >>> figure = diagram.plot()
    """
    dynamics = require_infection(dynamics_of(model, params, initial, time, "bifurcation"))
    model, values = dynamics.model, as_floats(values, "values")
    if not isinstance(parameter, str) or parameter not in model.parameters:
        raise unknown("parameter", parameter, model.parameters)
    if is_traced((dynamics, values)):
        raise InputError("bifurcation cannot be traced. Map je.equilibrium with jax.vmap instead.")
    ordered = values.ndim == 1 and values.size > 1 and np.isfinite(values).all()
    if not ordered or len(set(np.sign(np.diff(values))) - {0}) != 1:
        raise InputError(f"values must be two or more finite numbers in order, not {values!r:.80}.")
    present = np.asarray(model.at(dynamics.time)[parameter])
    unit = present if relative else np.ones_like(present)

    def at(value: float) -> AbstractModel:
        return model._with(
            parameters={**model.parameters, parameter: np.asarray(value * unit, float)}
        )

    def number(value: float) -> float:
        return float(r0(at(value), time=time, throw=False))

    rows = []
    numbers = np.array([number(value) for value in values])
    for value, basic in zip(values, numbers, strict=True):
        free, endemic = (
            equilibrium(at(value), kind=kind, time=time, throw=False)
            for kind in ("disease_free", "endemic")
        )
        for found, usual in ((free, IMPORTED), (endemic, NO_ENDEMIC)):
            if not found.exists and found._failure.code != usual:
                raise SimulationError(f"At {parameter} = {value:g}: {found.message}")
        between = _missing(endemic)
        if basic < 1 and free.exists and endemic.exists:
            ends = free._packed, endemic._packed
            between = _breakpoint(dynamics_of(at(value), None, None, time), *ends)
        rows.append((free, endemic, between))
    sides = np.flatnonzero(numbers[:-1] > 1), np.flatnonzero(numbers[1:] > 1)
    crossings = [i for i in np.setxor1d(*sides) if not np.isnan(numbers[i : i + 2]).any()]
    thresholds = [
        brentq(lambda v: np.tanh(number(v) - 1), a, b, xtol=1e-12 * abs(b - a))
        for a, b in (values[i : i + 2] for i in crossings)
    ]
    branches = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
    return Bifurcation(model, parameter, relative, values, numbers, np.array(thresholds), *branches)


def _missing(like: Equilibrium) -> Equilibrium:
    def blank(leaf: Array) -> np.ndarray:
        return np.full_like(leaf, np.nan if np.issubdtype(leaf.dtype, np.inexact) else 0)

    empty = jax.tree.map(blank, like)
    return eqx.tree_at(lambda each: each._failure.code, empty, np.int32(NO_BREAKPOINT))


@compiled
def _breakpoint(dynamics: Dynamics, free: Vector, endemic: Vector) -> Equilibrium:
    """Newton's method on the drift per infected person, which is not 0 without infection."""
    start, growing = initial_state(dynamics)[0], jnp.isinf(endemic)
    invariants = Invariants.of(dynamics, dynamics.drift, start)
    read, held = invariants.read, invariants.conserved + jnp.diag(~invariants.read)
    free, endemic = (jnp.where(read, each, start) for each in (free, endemic))
    infected = dynamics.mask(dynamics.model.infected) & read

    def share(x: Vector) -> Array:
        return (x * infected).sum() / (endemic * infected).sum()

    def residual(x: Vector) -> Vector:
        drift = read * dynamics.drift(x) / invariants.rate
        return jnp.where(infected, drift / share(x), drift) - held @ (x - start)

    def newton(x: Vector, _: None) -> tuple[Vector, Array]:
        move = -jnp.linalg.solve(dynamics.jacobian(residual, x), residual(x))
        return jnp.maximum(x + move, x / 10), jnp.abs(move).max()

    def search(part: Array) -> tuple[Vector, Array]:
        x, moves = jax.lax.scan(newton, free + part * (endemic - free), length=_NEWTON_STEPS)
        still = jnp.maximum(moves[-1], jnp.abs(read * dynamics.drift(x)).max() / invariants.rate)
        between = (share(x) > precision(0.5)) & (share(x) < 1 - precision(0.3))
        return x, between & (still <= precision(0.6) * size(x))

    states, found = jax.lax.map(search, jnp.asarray(_STARTS))
    x = states[jnp.argmax(found)]
    x = invariants.with_cumulative(dynamics.jacobian(dynamics.drift, x), x, start)
    return assess(dynamics, x, growing, invariants, Failure.when(~found.any(), NO_BREAKPOINT))
