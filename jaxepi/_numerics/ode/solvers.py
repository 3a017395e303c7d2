"""One step of a diffrax solver, with its error estimate and its dense output."""

import functools
from collections.abc import Callable
from typing import Any, get_origin

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jaxtyping import Array

from jaxepi._base.errors import InputError, unknown
from jaxepi._numerics.elementary import polynomial
from jaxepi._numerics.vectors import LONG
from jaxepi._numerics.while_loop import put, take

Field = Callable[[Array, Array], Array]

_NAMED = {"explicit": diffrax.Tsit5, "stiff": diffrax.Kvaerno5}
# Explicit, with their last stage at the result. The others' interpolants are less accurate.
_DENSE = (diffrax.Tsit5, diffrax.Dopri5, diffrax.Bosh3)
# Tsitouras, "Runge-Kutta pairs of order 5(4) satisfying only the first column simplifying
# assumption": each stage's weight in the interpolant, by powers of the step's fraction from 1.
_TSITOURAS = np.array(
    [
        [1.0, -2.763706197274826, 2.9132554618219126, -1.0530884977290216],
        [0.0, 0.1317, -0.2234, 0.1017],
        [0.0, 3.9302962368947516, -5.941033872131505, 2.490627285651253],
        [0.0, -12.411077166933676, 30.33818863028232, -16.548102889244902],
        [0.0, 37.50931341651104, -88.1789048947664, 47.37952196281928],
        [0.0, -27.896526289197286, 65.09189467479366, -34.87065786149661],
        [0.0, 1.5, -4.0, 2.5],
    ]
)


class Step(eqx.Module):
    """A step's result.

    Attributes:
        y: The value at its end.
        error: The estimate of that value's error.
        slope: The slope at its start, times its length.
        dense: From an explicit solver, what its interpolant needs.
    """

    y: Array
    error: Array
    slope: Any
    dense: Any


def check_solver(solver: Any) -> None:
    """Refuse anything but a solver's name, or a diffrax solver that can adapt its step."""
    if isinstance(solver, type) and issubclass(solver, diffrax.AbstractSolver):
        raise InputError(f"Give a solver, not its class: diffrax.{solver.__name__}().")
    if not isinstance(solver, diffrax.AbstractSolver):
        if solver not in [*_NAMED]:
            raise unknown("solver", solver, _NAMED)
        return
    name = type(solver).__name__
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise InputError(
            f"{name} gives no estimate of its error, so its step cannot be adapted. Choose "
            f"another, such as diffrax.Dopri5(), or try diffrax.HalfSolver(diffrax.{name}())."
        )
    try:
        jax.eval_shape(
            lambda t, y: Solver(solver, 1e-6).step(lambda t, y: y, t, t, y, y), 0.0, np.ones(1)
        )
    except (AssertionError, AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"{name} does not solve an ordinary differential equation of the first order. "
            "Choose another, such as diffrax.Dopri5() or diffrax.Kvaerno5()."
        ) from error


class Solver:
    """A diffrax solver, set up for single steps."""

    def __init__(self, given: Any, rtol: float) -> None:
        self.solver = _prepared(_NAMED[given]() if isinstance(given, str) else given, rtol)
        self.dense = type(self.solver) in _DENSE
        self.error_order = self.solver.error_order(self._terms(lambda u, z, args: z))

    def _terms(self, vector_field: Any) -> Any:
        term = diffrax.ODETerm(vector_field)
        if get_origin(self.solver.term_structure) is diffrax.MultiTerm:
            # An implicit-explicit pair gets the whole field as its implicit part.
            return diffrax.MultiTerm(diffrax.ODETerm(lambda u, z, args: jnp.zeros_like(z)), term)
        return term

    def step(
        self,
        field: Field,
        t0: Array,
        t1: Array,
        y: Array,
        least: Any,
        stages: Array | None = None,
    ) -> Step:
        """Step from `t0` to `t1`, which may be equal. Entries below `least` count as that size.

        `stages` are this step's slopes, if it has been taken before.
        """
        h = t1 - t0

        def scaled(u: Array, y: Array) -> Array:
            return h * field(jnp.where(u == 1, t1, t0 + u * h), y)

        if stages is not None:
            return _replay(self.solver.tableau, scaled, y, stages)
        if self.dense:
            return _explicit(self.solver.tableau, scaled, y)
        if isinstance(self.solver, diffrax.AbstractERK):
            after, error, dense = self._step(lambda u, y, args: scaled(u, y), y)
            return Step(after, error, dense["k"][0], dense)
        # In units of each entry's size, one tolerance suits the whole Newton solve.
        slope = scaled(jnp.zeros(()), y)
        size = jax.lax.stop_gradient(jnp.maximum(jnp.abs(y), 1e-6 * jnp.abs(slope)) + least)
        after, error, _ = self._step(lambda u, z, args: scaled(u, z * size) / size, y / size)
        return Step(after * size, error * size, slope, None)

    def _step(self, vector_field: Any, y: Array) -> tuple[Array, Array, Any]:
        given = (self._terms(vector_field), jnp.zeros(()), jnp.ones(()), y, None)
        after, error, dense, _, result = self.solver.step(*given, self.solver.init(*given), True)
        return after, jnp.where(result == diffrax.RESULTS.successful, error, jnp.inf), dense

    def interpolate(self, step: Step, fraction: Array) -> Array:
        """The value part of the way through a step."""
        if type(self.solver) is diffrax.Tsit5:
            weights = fraction * polynomial(fraction, list(_TSITOURAS.T.astype(step.y.dtype)))
            return step.dense["y0"] + _weighted(weights, step.dense["k"])
        return self.solver.interpolation_cls(t0=0.0, t1=1.0, **step.dense).evaluate(fraction)


def _prepared(solver: Any, rtol: float) -> Any:
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return eqx.tree_at(lambda s: s.solver, solver, _prepared(solver.solver, rtol))
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        solver = eqx.tree_at(
            lambda s: (s.root_finder.rtol, s.root_finder.atol, s.root_finder.norm),
            solver,
            (rtol, rtol, optimistix.max_norm),
        )
    if isinstance(solver, diffrax.AbstractRungeKutta):
        # The default loop over stages allows no forward mode.
        solver = eqx.tree_at(lambda s: s.scan_kind, solver, "bounded", is_leaf=lambda v: v is None)
    return solver


def _butcher(tableau: Any, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """The stages' times; and for each, the weights of the next one's input, or of the result."""
    nodes = np.concatenate([[tableau.c1], tableau.c]).astype(dtype)
    weights = np.zeros((len(nodes), len(nodes)), dtype)
    for row, values in enumerate([*tableau.a_lower, tableau.b_sol]):
        weights[row, : len(values)] = values
    return nodes, weights


def _weighted(weights: Any, slopes: Array) -> Array:
    if slopes.shape[-1] > LONG:  # The CPU compiler is slow to sum down long columns.
        return functools.reduce(jnp.add, map(jnp.multiply, weights, slopes))
    return (weights[:, None] * slopes).sum(0)


def _spread(weights: Array, slope: Array) -> Array:
    """The transpose of `_weighted`, written so that its own transpose is as fast as that."""
    if slope.size > LONG:
        return jnp.stack([each * slope for each in weights])
    return weights[:, None] * slope


def _explicit(tableau: Any, field: Field, y: Array) -> Step:
    """A step by an explicit tableau, in a fifth of the code that diffrax's general one takes."""
    nodes, weights = _butcher(tableau, y.dtype)

    def stage(carry: tuple[Array, Array], row: Any) -> tuple[tuple[Array, Array], None]:
        (at, slopes), (index, node, weights) = carry, row
        slopes = put(slopes, index, field(node, at))
        return (y + _weighted(weights, slopes), slopes), None

    # These zeros have the tangents of `y`, so JAX goes through the loop's code only once.
    first = (y, jnp.broadcast_to(0 * y, (len(nodes), y.size)))
    (after, k), _ = jax.lax.scan(stage, first, (np.arange(len(nodes)), nodes, weights))
    error = _weighted(tableau.b_error.astype(y.dtype), k)
    return Step(after, error, k[0], {"y0": y, "y1": after, "k": k})


def _replay(tableau: Any, field: Field, y: Array, slopes: Array) -> Step:
    """A step whose slopes are known, for its adjoint: no stage has to be worked out again."""
    nodes, weights = _butcher(tableau, y.dtype)

    # Each stage's input is carried, or the compiler would sum it again for every compartment.
    def stage(carry: tuple[Array, Array], column: Any) -> tuple[tuple[Array, Array], Array]:
        (at, sums), (index, weights, node, known) = carry, column
        k = _recalled(known, jax.checkpoint(field, prevent_cse=False)(node, at))
        sums += _spread(weights, k)
        return (y + take(sums, index), sums), k

    columns = (np.arange(len(nodes)), weights.T, nodes, slopes)
    (after, _), k = jax.lax.scan(stage, (y, jnp.zeros_like(slopes)), columns)
    return Step(after, jnp.zeros_like(y), k[0], {"y0": y, "y1": after, "k": k})


@jax.custom_jvp
def _recalled(known: Array, computed: Array) -> Array:
    """A value that is known already, with the derivative of a computation that is then not run."""
    return known


_recalled.defjvp(lambda primals, tangents: (primals[0], tangents[1]))
