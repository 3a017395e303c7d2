"""What every stochastic engine shares: starting, advancing and saving a run.

Each of these is written for a single run, and mapped over runs or particles with `jax.vmap`.
"""

import abc
from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from jaxepi._declaration import AbstractModel, StepModel, triggers
from jaxepi._declaration.names import Names
from jaxepi._declaration.system import State
from jaxepi._engines.core.failure import (
    BAD_INITIAL,
    Failure,
    cause,
    check_state,
    flow_names,
)
from jaxepi._engines.core.method import Solution, Stochastic, observe, require_flows, zero_counts
from jaxepi._engines.core.timeline import Interval, walk
from jaxepi._engines.stochastic import jumps
from jaxepi._engines.stochastic.step_draws import Draws
from jaxepi._numerics.batching import whole_vectors
from jaxepi._numerics.types import PyTree
from jaxepi._random import Stream
from jaxepi._random import stream as stream_of

TOO_MANY = cause(
    "Flow {flow} has counted 2^24 events by t = {time}, past which float32 is not exact. Save more "
    "often, or unset JAX_ENABLE_X64 for float64."
)


class Path(eqx.Module):
    """The current state of one run.

    Attributes:
        state: The compartments, a step model's history, and what switches and triggers remember.
        counts: The events of each counted flow since the counts were last reset.
        failure: Why the run stopped, if it has. Its state means nothing from then on.
        memory: What the engine has drawn ahead, if anything.
    """

    state: State
    counts: State
    failure: Failure
    memory: PyTree = None

    def failing(self, failed: Array, diagnose: Callable[[], Failure]) -> "Path":
        """The path with the cause of a new failure. `diagnose` runs only if some run has one."""
        new = failed & self.failure.ok
        failure = jax.lax.cond(
            eqxi.unvmap_any(new),
            lambda: jax.tree.map(lambda a, b: jnp.where(new, a, b), diagnose(), self.failure),
            lambda: self.failure,
        )
        return replace(self, failure=failure)

    def checked(self, model: AbstractModel, t: Array) -> "Path":
        """The path, failed if a count of events is too large for float32 to hold exactly."""
        failure = self.failure
        for name, count in self.counts.items():
            if count.dtype == jnp.float32:
                flow, lost = flow_names(model).index(name), (count >= 2**24).any()
                failure = failure.then(Failure.when(lost, TOO_MANY, time=t, index=flow))
        return replace(self, failure=failure)

    def triggered(
        self, model: AbstractModel, t: Array, p: Names, stream: Stream, whole: bool = True
    ) -> "Path":
        """The path after the switches and triggers that are due, in `whole` people or not."""
        state, failure = jumps.fire_due(model, t, self.state, self.failure, p, stream, whole)
        return replace(self, state=state, failure=failure)

    def past_break(
        self, model: AbstractModel, interval: Interval, stream: Stream, whole: bool = True
    ) -> "Path":
        """The same at an interval's end, where a new parameter value may lift a condition."""
        if not triggers.conditions(model):
            return self
        stream = stream.site("break").at(interval.number)
        return self.triggered(model, interval.end, model.at(interval.end), stream, whole)

    def read(self, model: AbstractModel, record: tuple[str, ...], interval: Interval) -> State:
        """The recorded values at the end of the interval."""
        p = interval.parameters(model, interval.end)
        return observe(model, record, interval.end, self.state, self.counts, p)


class Stepper(Stochastic):
    """A stochastic engine that can be stopped and resumed, as a particle filter needs."""

    @abc.abstractmethod
    def advance(
        self, model: AbstractModel, start: Array, path: Path, interval: Interval, stream: Stream
    ) -> Path:
        """Move a run that began at `start` across the interval."""

    @abc.abstractmethod
    def block(self, model: AbstractModel) -> int:
        """How many runs to advance together on a CPU."""

    def memory(self) -> PyTree:
        """The `Path.memory` of a run that has drawn nothing ahead. Only `Gillespie` has any."""
        return None

    def begin(
        self, model: AbstractModel, start: Array, record: tuple[str, ...], stream: Stream
    ) -> Path:
        """One run at its start, with a counter for each flow in `record`."""
        draws, p = Draws(stream.site("initial")), model.at(start)
        state = model.initial_state(p, draws)
        failure = draws.failure(start).then(check_state(model, start, state, BAD_INITIAL))
        people = {name: state[name] for name in model.compartments}
        state |= self.rounded(model, stream.site("rounding"), people)
        state = triggers.begin(model, start, state, p)
        path = Path(state, zero_counts(model, record), failure, self.memory())
        if isinstance(model, StepModel):  # A flow model's first interval is empty, and does this.
            path = path.triggered(model, start, p, stream.site("initial"))
        return path

    def jump(
        self, model: AbstractModel, path: Path, index: int, interval: Interval, stream: Stream
    ) -> Path:
        """Apply the impulse with this index at the end of the interval."""
        t, whole = interval.end, not self.differentiable
        p, stream = interval.parameters(model, t), stream.site("impulse").at(interval.number)
        amounts = model.jump(index, t, path.state, p)
        state, failure = jumps.added(model, t, path.state, amounts, index, stream, whole)
        path = replace(path, state=state, failure=path.failure.then(failure))
        return path.triggered(model, t, p, stream, whole)

    def rounded(self, model: AbstractModel, stream: Stream, state: State) -> State:
        """The state in whole people, unless the engine counts fractions."""
        return state if self.differentiable else jumps.rounded(model, stream, state)

    def resume(
        self,
        model: AbstractModel,
        start: Array,
        path: Path,
        times: Array,
        record: tuple[str, ...],
        stream: Stream,
    ) -> Solution:
        """One run that began at `start`, from where it stands at `times[0]`."""
        zeros = jax.tree.map(jnp.zeros_like, path.counts)

        def save(path: Path, _: Array, interval: Interval) -> tuple[Path, State]:
            after = replace(path.checked(model, interval.end), counts=zeros)
            return after, path.read(model, record, interval)

        path, values = walk(
            model,
            times,
            path,
            lambda path, interval: self.advance(model, start, path, interval, stream),
            lambda path, index, interval: self.jump(model, path, index, interval, stream),
            save,
        )
        return Solution(values, path.failure)

    def sample(
        self,
        model: AbstractModel,
        times: Array,
        record: tuple[str, ...],
        key: PRNGKeyArray,
        runs: Int[Array, " run"],
    ) -> Solution:
        def one_run(run: Array) -> Solution:
            stream = stream_of(key, run)
            path = self.begin(model, times[0], record, stream)
            return self.resume(model, times[0], path, times, record, stream)

        return in_blocks(one_run, jnp.asarray(runs), self.block(model))


def check_flows(engine: Stepper, model: AbstractModel) -> None:
    """Refuse a model that has no flows of whole events to sample."""
    name = type(engine).__name__
    require_flows(engine, model).require_events(name)
    if not model.flows:
        triggers.refuse_triggers(model, f"{name}, in a model with no flows,", "use ODE()")


def block_size(runs: int, block: int) -> int:
    """How many runs to advance together: equal blocks of about `block` at most, padded."""
    if jax.default_backend() != "cpu":
        return runs + -runs % 2 ** max(runs.bit_length() - 4, 0)
    return whole_vectors(-(-runs // -(-runs // whole_vectors(block))))


def in_blocks(function: Callable[[PyTree], PyTree], inputs: PyTree, block: int) -> PyTree:
    """`jax.vmap`, but on a CPU over so many entries at a time that the work stays in its cache."""
    count = len(jax.tree.leaves(inputs)[0])
    if jax.default_backend() != "cpu":
        return jax.vmap(function)(inputs)
    size = block_size(count, block)
    blocks = -(-count // size)

    def split(leaf: Array) -> Array:
        padding = [(0, blocks * size - count)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, "edge").reshape(blocks, size, *leaf.shape[1:])

    outputs = jax.lax.map(jax.vmap(function), jax.tree.map(split, inputs))
    return jax.tree.map(lambda leaf: leaf.reshape(blocks * size, *leaf.shape[2:])[:count], outputs)
