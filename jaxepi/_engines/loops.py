"""A loop of unknown length that reverse mode can differentiate, in memory that does not grow.

Equinox's checkpointed loop does the same job with a sort inside, which keeps the CPU compiler from
making one kernel of any loop around it: short intervals then cost several times more.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import custom_vjp_primal_tree_values

from jaxepi._engines.modes import hoist, is_real

Carry = TypeVar("Carry")
_DEPTH = 34  # Halving the gap each time, this many checkpoints cover 2^32 steps.


def loop(
    more: Callable[[Carry], Any],
    body: Callable[[Carry], Carry],
    carry: Carry,
    *,
    reverse: bool,
    inspect: Callable[[Carry], Carry] = lambda carry: carry,
    idle: Callable[[Carry, Carry], Any] = lambda before, after: False,
) -> Carry:
    """Apply `body` and then `inspect` while `more` holds.

    Args:
        more: Whether to go on.
        body: One step.
        carry: A pytree of arrays.
        reverse: Whether the loop must suit reverse-mode derivatives, or else forward-mode ones.
        inspect: May set flags that only `more` reads. The reverse pass leaves it out.
        idle: Whether a step left everything differentiable as it was. The reverse pass skips it,
            so a NaN in a rejected attempt does not spoil the gradient.
    """
    if not reverse:
        return jax.lax.while_loop(more, lambda carry: inspect(body(carry)), carry)
    leaves, structure = jax.tree.flatten(carry)
    count = len(leaves)
    captured: list[Any] = []

    def explicit(function: Callable[[Carry], Any]) -> Callable[..., list[Any]]:
        traced = jax.make_jaxpr(lambda *flat: function(jax.tree.unflatten(structure, flat)))(
            *leaves
        )
        call, closed_over = hoist(traced, count, count + len(captured))
        captured.extend(closed_over)
        return call

    def judged(before: Carry) -> tuple[Carry, Any]:
        after = body(before)
        return after, jnp.asarray(idle(before, after))

    step = explicit(judged)
    needed = len(captured)
    going, look = explicit(more), explicit(inspect)

    def run(state: list[Any], fixed: list[Any]) -> tuple[list[Any], Any]:
        return jax.lax.while_loop(
            lambda c: going(*c[0], *fixed)[0],
            lambda c: (look(*step(*c[0], *fixed)[:-1], *fixed), c[1] + 1),
            (state, jnp.zeros((), int)),
        )

    def forward(state: list[Any], fixed: list[Any]) -> Any:
        moving = [each.value if each.perturbed else None for each in fixed[:needed]]
        state, fixed = custom_vjp_primal_tree_values((state, fixed))
        final, steps = run(state, fixed)
        return final, (state, steps, fixed[:needed], moving)

    def backward(kept: Any, cotangents: list[Any]) -> Any:
        state, steps, fixed, moving = kept
        filled = [
            None if not is_real(s) else c if isinstance(c, jax.Array) else jnp.zeros_like(s)
            for s, c in zip(state, cotangents, strict=True)
        ]
        moving = [each if each is not None and is_real(each) else None for each in moving]
        by_state, by_fixed = _unwind(step, state, steps, fixed, moving, filled)
        return by_state, by_fixed + [None] * (total - needed)

    total = len(captured)
    reversible = jax.custom_vjp(lambda state, fixed: run(state, fixed)[0])
    reversible.defvjp(forward, backward, symbolic_zeros=True)
    return jax.tree.unflatten(structure, reversible(leaves, captured))


def _merge(some: list[Any], rest: list[Any]) -> list[Any]:
    return [b if a is None else a for a, b in zip(some, rest, strict=True)]


def _unwind(
    step: Callable[..., list[Any]],
    first: list[Any],
    steps: Any,
    fixed: list[Any],
    moving: list[Any],
    cotangents: list[Any],
) -> tuple[list[Any], list[Any]]:
    """Pull cotangents back through the steps, recomputing them from a stack of checkpoints.

    A checkpoint is left halfway to the step wanted, or at every step once the rest all fit.
    """

    def read(stack: Any, top: Any) -> Any:
        return jax.tree.map(lambda a: jax.lax.dynamic_index_in_dim(a, top, keepdims=False), stack)

    def write(stack: Any, top: Any, entry: Any) -> Any:
        return jax.tree.map(
            lambda a, v: jax.lax.dynamic_update_index_in_dim(a, v, top, 0), stack, entry
        )

    def back(carry: Any) -> Any:
        wanted, stack, top, cotangents, totals = carry

        def mark(at: Any, top: Any) -> Any:
            return at + jnp.where(wanted - at < _DEPTH - top, 1, (wanted - at + 1) // 2)

        def redo(inner: Any) -> Any:
            (at, state), stack, top, due = inner
            entry = (at + 1, step(*state, *fixed)[:-1])
            stack, push = write(stack, top + 1, entry), at + 1 == due
            return entry, stack, top + push, jnp.where(push, mark(at + 1, top + 1), due)

        entry = read(stack, top)
        (_, state), stack, top, _ = jax.lax.while_loop(
            lambda inner: inner[0][0] < wanted, redo, (entry, stack, top, mark(entry[0], top))
        )

        def real_step(real: list[Any], moving: list[Any]) -> Any:
            *after, idle = step(*_merge(real, state), *_merge(moving, fixed))
            return [each if is_real(each) else None for each in after], idle

        real = [each if is_real(each) else None for each in state]
        _, pull, idle = jax.vjp(real_step, real, moving, has_aux=True)
        pulled, gained = pull(cotangents)
        cotangents = jax.tree.map(lambda old, new: jnp.where(idle, old, new), cotangents, pulled)
        totals = jax.tree.map(lambda old, new: old + jnp.where(idle, 0, new), totals, gained)
        return wanted - 1, stack, top - 1, cotangents, totals

    zero = jnp.zeros((), int)
    stack = jax.tree.map(lambda v: jnp.broadcast_to(v, (_DEPTH, *jnp.shape(v))), (zero, first))
    start = (steps - 1, stack, zero, cotangents, jax.tree.map(jnp.zeros_like, moving))
    return jax.lax.while_loop(lambda carry: carry[0] >= 0, back, start)[3:]
