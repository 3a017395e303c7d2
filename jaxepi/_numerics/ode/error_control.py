"""How large an error a step may make: in the state, and in the state's derivatives.

A compartment's error is held relative to its size however small that is, since a trough of 1e-30
people sets the time of the next wave. `atol` serves only where no relative error can be had: while
a compartment fills from empty, and for counts and covariances, which follow the compartments.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._numerics.ode.solvers import Step
from jaxepi._numerics.vectors import largest

# A compartment that grows by this factor in one step is being filled from elsewhere.
_FED = 1e6


def smallest() -> float:
    """The least size at which a compartment can be followed: about 1e-276 in float64."""
    limits = jnp.finfo(float)
    return float(limits.tiny) / float(limits.eps) ** 2


class Underflow(eqx.Module):
    """The compartments that have decayed too far to be followed.

    They are kept from reaching 0, so that they are seen to grow again. One that reaches `atol` is
    cut back once: if it is filled from elsewhere, it recovers in a step and is followed again.

    Attributes:
        size: The size of each of them, and 0 for the others.
        returns: How many times each has reached `atol` since.
    """

    size: Array
    returns: Array

    @property
    def regrown(self) -> Array:
        """Which have grown back by themselves, from a size that rounding had set."""
        return self.returns > 1

    def follow(
        self, before: Array, after: Array, falling: Array, rtol: float, atol: float
    ) -> tuple[Array, "Underflow"]:
        """The state to go on with after a step, and the next record."""
        least = smallest()
        sinks = falling & (before < least / rtol**2) & (after < least / rtol)
        lost = sinks | (jnp.maximum(before, jnp.abs(after)) < _FED * self.size)
        back = lost & (after > atol)
        size = jnp.maximum(jnp.where(back.any(), after / (1e3 * _FED), after), least)
        record = Underflow(jnp.where(lost, size, 0.0), jnp.where(lost, self.returns + back, 0.0))
        return jnp.where(lost, size, after), record


class Tolerance(eqx.Module):
    """The tolerances, and what they need to know of each compartment's past.

    Attributes:
        filling: Whether it has only risen since it was empty, and is still below `atol / rtol`.
    """

    rtol: float = eqx.field(static=True)
    atol: float = eqx.field(static=True)
    filling: Array
    underflow: Underflow

    @staticmethod
    def start(rtol: float, atol: float, size: int) -> "Tolerance":
        """For so many compartments and strata, before the first step."""
        return Tolerance(rtol, atol, jnp.zeros(size, bool), Underflow(*jnp.zeros((2, size))))

    @property
    def size(self) -> int:
        """How many entries at the head of a vector are the state's."""
        return len(self.filling)

    def absolute(self, y: Array, fed: Array | bool = False) -> Array:
        """The error allowed in each entry whatever its size.

        An empty compartment that is `fed` from the start fills in a straight line, and needs none.
        """
        x = y[: self.size]
        own = jnp.where(self.filling | ((x <= 0) & ~jnp.asarray(fed)), self.atol, smallest())
        # A rate such as r X (1 - X / K) is known no better than the rounding of the state.
        others = self.atol + jnp.finfo(float).eps * largest(jnp.abs(x))
        return jnp.concatenate([own, jnp.full(y.size - self.size, others)])

    def judge(
        self, y: Array, step: Step, first: Array, counts: bool
    ) -> tuple[Array, Array, "Tolerance"]:
        """The errors allowed in a step from `y`, the value to go on with, and the next tolerance.

        Args:
            y: The state, followed by whatever else is integrated.
            step: The step.
            first: Whether it is the first of its interval.
            counts: Whether the rest of `y` is counts, which start each step at 0.
        """
        n, rtol = self.size, self.rtol
        before, x = y[:n], step.y[:n]
        absolute = self.absolute(y, first & (step.slope[:n] > 0))
        # A step's count is a small part of what an error relative to the compartments refers to.
        relative = np.where(counts & (np.arange(y.size) >= n), 10 * rtol, rtol)
        allowed = absolute + relative * jnp.maximum(jnp.abs(y), jnp.abs(step.y))
        falling = (x < before) & (before > 0)
        filling = (absolute[:n] == self.atol) & (x < self.atol / rtol) & ~falling
        x, underflow = self.underflow.follow(before, x, falling & ~self.filling, rtol, self.atol)
        return (
            allowed,
            jnp.concatenate([x, step.y[n:]]),
            Tolerance(rtol, self.atol, filling, underflow),
        )


def uneven(size: int, offset: int = 0) -> np.ndarray:
    """Uneven numbers near 1, so that no symmetry of a model cancels them."""
    return 0.5 + ((offset + np.arange(size)) * 0.6180339887498949) % 1


class Probe(eqx.Module):
    """A tangent in a general direction, whose error stands for that of every derivative.

    Steps that suit the state alone grow without limit at a steady state, and its derivatives
    then blow up. The true tangents cannot set the steps: in reverse mode there are none yet.

    Attributes:
        tangent: Of what is integrated. It starts as a relative change in each entry.
        unit: Its size at the start in empty compartments.
    """

    tangent: Array
    unit: Array

    @staticmethod
    def start(y: Array, size: int) -> "Probe":
        """At the start of an interval, when the first `size` entries of `y` are the state."""
        x = y[:size]
        unit = jnp.where(x > 0, x, 1.0).min()
        return Probe(uneven(y.size) * y.at[:size].set(jnp.where(x > 0, x, unit)), unit)

    @staticmethod
    def direction(values: Any) -> Any:
        """A relative change in each of a pytree of parameters, and an absolute one in zeros."""
        leaves, structure = jax.tree.flatten(jax.lax.stop_gradient(values))
        changes, offset = [], 1000
        for leaf in leaves:
            weights = uneven(leaf.size, offset).reshape(leaf.shape).astype(leaf.dtype)
            changes.append(weights * jnp.where(jnp.isfinite(leaf) & (leaf != 0), leaf, 1))
            offset += leaf.size
        return jax.tree.unflatten(structure, changes)

    def judge(self, y: Array, step: Step, allowed: Array, rtol: float) -> tuple[Array, "Probe"]:
        """Its errors over those allowed, and the next probe.

        Args:
            y: The value at the step's end.
            step: The tangent of the step.
            allowed: The errors allowed in the value.
            rtol: The relative tolerance.
        """
        floor = jnp.where(y == 0, 1e-30 * self.unit + smallest(), allowed / 10)
        # Elsewhere the value's own control shortens the steps too.
        relative = jnp.where(y == 0, rtol, 10 * rtol)
        allowed = floor + relative * jnp.maximum(jnp.abs(self.tangent), jnp.abs(step.y))
        # A little is added at each step, or a decayed mode would not show that it is unstable.
        tangent = step.y + 0.05 * uneven(y.size, 500) * allowed
        most = float(jnp.finfo(float).max) ** 0.5
        tangent = jnp.where(jnp.isfinite(tangent), jnp.clip(tangent, -most, most), 0.0)
        ratios = jnp.abs(step.error) / allowed
        return jnp.where(jnp.isnan(ratios), 0.0, ratios), Probe(tangent, self.unit)
