"""Loops of unknown length that can be differentiated, in memory that does not grow with it.

Equinox's checkpointed loop does the same job with a sort inside, which keeps the CPU compiler from
making one kernel of any loop around it: short intervals then cost several times more.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

from jaxepi._numerics.autodiff import is_differentiated, part_like, reals, with_derivatives
from jaxepi._numerics.jaxpr import Operation, Program, Traced, is_real
from jaxepi._numerics.types import PyTree

Carry = TypeVar("Carry")
Totals = TypeVar("Totals")
_TAPE = 2**14  # How many numbers the tape of `loop` may hold.


# A loop's condition, as its body sees it: always true, unless other runs keep the loop going.
_under_vmap = Primitive("jaxepi_under_vmap")
_under_vmap.def_impl(jnp.ones_like)
_under_vmap.def_abstract_eval(lambda going: going)
mlir.register_lowering(_under_vmap, mlir.lower_fun(jnp.ones_like, multiple_results=False))
batching.primitive_batchers[_under_vmap] = lambda operands, axes: (operands[0], axes[0])


def choose(condition: Array, yes: Any, no: Any) -> Any:
    """One of two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def take(table: Any, row: Array) -> Any:
    """A row of each array in a pytree."""
    return jax.tree.map(
        lambda a: jax.lax.dynamic_index_in_dim(
            a, row, keepdims=False, allow_negative_indices=False
        ),
        table,
    )


def put(table: PyTree, row: Array, values: PyTree) -> PyTree:
    """The table with one row replaced."""
    update = partial(jax.lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda a, v: update(a, v, row, 0), table, values)


def while_writing(
    more: Callable[[Carry], Array],
    body: Callable[[Carry, Any, Array], tuple[Carry, Any]],
    carry: Carry,
    table: Any,
) -> tuple[Carry, Any]:
    """A `while_loop` that fills a table, which `vmap` would otherwise copy at every turn.

    `body(carry, table, active)` must spoil nothing in the table unless `active`.
    """

    def turn(both: tuple[Carry, Any]) -> tuple[Carry, Any]:
        active = _under_vmap.bind(more(both[0]))
        after, table = body(*both, active)
        return choose(active, after, both[0]), table

    return jax.lax.while_loop(lambda both: eqxi.unvmap_any(more(both[0])), turn, (carry, table))


def blank_tape(record: Any, length: int) -> Any:
    """Room for so many records like this one, and a spare row."""
    return jax.tree.map(lambda v: jnp.zeros((length + 1, *v.shape), v.dtype), record)


def backward_pass(
    more: Callable[[Carry], Array],
    advance: Callable[[Carry], tuple[Carry, Any, Array | bool]],
    undo: Callable[[Totals, Any], Totals],
    carry: Carry,
    totals: Totals,
    *,
    length: int,
    most: int,
    recorded: tuple[Any, Array, Array] | None = None,
) -> tuple[Totals, Carry]:
    """Run a loop, and visit its steps from last to first. Returns the totals and the last carry.

    Steps are recorded `length` at a time. Earlier stretches are run again from checkpoints, of
    which stretch `i` needs one for each bit that is set in `i`: n stretches cost n log n.

    Args:
        more: Whether the loop goes on.
        advance: Gives the next carry, a record of the step, and whether the step counts.
        undo: Adds a recorded step to the totals.
        carry: At the start.
        totals: At the end of the loop.
        length: How many records are kept.
        most: A bound on the number of steps.
        recorded: A tape from an earlier run, how many steps that took, and whether to use it.
    """
    advance = Traced.of(advance, carry)
    zero = jnp.zeros((), int)
    tape, steps, whole = recorded or (
        blank_tape(jax.eval_shape(advance, carry)[1], length),
        zero,
        np.False_,
    )

    def record(state: Any, tape: Any, _: Array) -> Any:
        carry, entry, counts = advance(state[0])
        return (carry, state[1] + counts), put(tape, state[1], entry)

    def stretch(state: Any, tables: Any, active: Array) -> Any:
        (carry, index, wanted, _), (stack, tape) = state, tables
        stack = put(stack, jnp.where(active, jax.lax.population_count(index + 1), depth), carry)
        first = (carry, jnp.where(active, 0, length))
        (carry, count), tape = while_writing(
            lambda s: more(s[0]) & (s[1] < length), record, first, tape
        )
        return (carry, index + 1, wanted, count), (stack, tape)

    def unwind(state: Any, tables: Any, active: Array) -> Any:
        index, wanted, totals, last = state

        def short(s: Any) -> Array:
            return active & ~whole & (s[1] < s[2]) & more(s[0])

        start = (
            take(tables[0], jax.lax.population_count(index)),
            index - 1,
            wanted,
            jnp.where(active & whole, steps, 0),
        )
        (end, index, _, count), (stack, tape) = while_writing(short, stretch, start, tables)
        totals = jax.lax.while_loop(
            lambda s: s[0] > 0,
            lambda s: (s[0] - 1, undo(s[1], take(tape, s[0] - 1))),
            (count, totals),
        )[1]
        return (index & (index - 1), index - 1, totals, choose(more(end), last, end)), (stack, tape)

    depth = (most // length + 1).bit_length() + 1
    stack = jax.tree.map(lambda v: jnp.broadcast_to(v, (depth + 1, *jnp.shape(v))), carry)
    state = (zero, zero + most // length + 1, totals, carry)
    return while_writing(lambda s: s[1] >= 0, unwind, state, (stack, tape))[0][2:]


def loop(
    more: Callable[[Carry], Any],
    body: Callable[[Carry], Carry],
    carry: Carry,
    record: bool = False,
    turns: int | None = None,
) -> Carry:
    """Apply `body` to a pytree of arrays while `more` holds, differentiably in either mode.

    With `record`, reverse mode keeps a tape of the steps, and so takes a short loop only once. Ask
    for that only where a run has few such loops, as each keeps its own. `turns` is how many
    the loop usually takes at most: a tape that is no longer than it need be is quicker to clear.
    """
    carry = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), carry)
    inputs = (carry, _hoisted(Traced.of(body, carry), carry), Traced.of(more, carry))
    room = _TAPE // sum(each.size for each in jax.tree.leaves(carry))
    length = turns or int(np.clip(room, 32, 512))
    run = partial(_recorded, length) if record and room > 32 else _run
    return eqx.combine(*with_derivatives(run, _push, partial(_pull, length), inputs))


def _hoisted(body: Traced, carry: PyTree) -> Traced:
    """The body, with what no step changes worked out before the loop.

    The compiler does that for the values, but would take their derivatives at every step.
    """
    if body.code.jaxpr.effects:
        return body
    program = Program(body)
    early = {**program.known, **dict(zip(program.consts, body.consts, strict=True))}
    late, needed = [], program.upstream(program.outputs)

    def size(values: list[int]) -> int:
        return max((program.avals[each].size for each in values), default=1)

    def do(operation: Operation, values: dict[int, Array]) -> None:
        found = operation.apply(*(values[each] for each in operation.operands))
        found = found if isinstance(found, list | tuple) else [found]
        values.update(zip(operation.results, found, strict=True))

    for operation in (each for each in program.operations if needed.intersection(each.results)):
        # What only spreads a number over a large array is cheaper where it is used.
        compact = size(operation.results) <= max(size(operation.operands), 64)
        if compact and all(each in early for each in operation.operands):
            do(operation, early)
        else:
            late.append(operation)

    def step(carry: PyTree) -> PyTree:
        values = early | dict(zip(program.inputs, jax.tree.leaves(carry), strict=True))
        for operation in late:
            do(operation, values)
        return jax.tree.unflatten(body.structure, [values[each] for each in program.outputs])

    return Traced.of(step, carry)


def _run(inputs: Any, _: Any = None) -> Any:
    carry, body, more = inputs
    end = jax.lax.while_loop(lambda c: more(c), lambda c: body(c), carry)
    return *eqx.partition(end, is_real), None


def _recorded(length: int, inputs: Any, moving: Any) -> Any:
    carry, body, more = inputs
    if moving is None:
        return _run(inputs)

    def step(state: Any, tape: PyTree, _: Array) -> Any:
        return (body(state[0]), state[1] + 1), put(tape, jnp.minimum(state[1], length), state[0])

    first = (carry, jnp.zeros((), int))
    (end, count), tape = while_writing(lambda s: more(s[0]), step, first, blank_tape(carry, length))
    return *eqx.partition(end, is_real), (tape, count)


def _push(inputs: Any, _: Any, tangents: Any) -> Any:
    def run(moving: Any) -> Any:
        return _run(eqx.combine(moving, inputs))[0]

    return jax.jvp(run, (part_like(tangents, inputs),), (tangents,))[1]


def _pull(length: int, inputs: Any, _: Any, record: Any, wanted: Any, cotangents: Any) -> Any:
    carry, body, more = inputs

    def undo(totals: Any, before: Any) -> Any:
        def step(real: Any, moving: Any) -> Any:
            return reals(eqx.combine(moving, body)(eqx.combine(real, before)))

        pulled, gained = jax.vjp(step, reals(before), wanted[1])[1](totals[0])
        return pulled, jax.tree.map(jnp.add, totals[1], gained)

    zeros = jax.tree.map(jnp.zeros_like, wanted)
    (by_carry, by_body), _ = backward_pass(
        more,
        lambda c: (body(c), c, True),
        undo,
        carry,
        (cotangents, zeros[1]),
        length=length,
        # A tape holds no derivatives of its own, so a second derivative takes the steps again.
        recorded=record and (*record, (record[1] <= length) & ~is_differentiated(inputs)),
        most=2**30,
    )
    return part_like(wanted[0], by_carry), by_body, zeros[2]
