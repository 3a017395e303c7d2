"""Sampling the steps of a `StepModel`: what `ChainBinomial()` does with one."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi import _random
from jaxepi._declaration import StepModel, triggers
from jaxepi._declaration.system import State
from jaxepi._engines.core.failure import BAD_STATE, Failure, check_state, count_limit
from jaxepi._engines.core.time_grid import parameters_of_step, steps_by
from jaxepi._engines.core.timeline import Interval
from jaxepi._engines.stochastic.step_draws import Draws
from jaxepi._engines.stochastic.stepper import Path
from jaxepi._numerics.batching import runs_last

_CACHED = 2**17  # Floats that a block of runs may touch in a step.
_MOST_RUNS = 1040


def advance(
    model: StepModel, start: Array, path: Path, interval: Interval, stream: _random.Stream
) -> Path:
    """Take the steps of one run that end within the interval, on the grid from `start`."""
    first, last = (steps_by(start, t, model.dt) for t in (interval.start, interval.end))
    limit = count_limit()

    def one_step(step: Array, path: Path) -> Path:
        t, p = parameters_of_step(model, start, step)

        def take() -> tuple[State, State, Failure, Array]:
            draws = Draws(stream.site("step").at(step))
            state, counted = model.advance(t, path.state, p, draws)
            counts = {name: total + counted[name] for name, total in path.counts.items()}
            impossible = draws.failure(t + model.dt)
            valid = impossible.ok
            for name in model.compartments:
                valid &= ((state[name] >= 0) & (state[name] < limit)).all()
            return state, counts, impossible, valid

        def diagnose() -> Failure:
            return impossible.then(check_state(model, t + model.dt, state, BAD_STATE))

        state, counts, impossible, valid = runs_last(take)
        path = Path(state, counts, path.failure).failing(~valid, diagnose)
        if not triggers.conditions(model):
            return path
        end, following = parameters_of_step(model, start, step + 1)
        return path.triggered(model, end, following, stream.site("step").at(step))

    return jax.lax.fori_loop(first, last, one_step, path)


def block(model: StepModel) -> int:
    """How many runs to advance together on a CPU."""

    def numbers_touched() -> Array:
        t = jnp.zeros(())
        p, draws = model.at(t), Draws(_random.stream(jax.random.key(0)))
        state = model.initial_state(p)
        model.advance(t, state, p, draws)
        # A step leaves most of a history alone, but it still takes memory.
        return jnp.zeros(model.size + draws.size + sum(state[n].size for n in model.history) // 128)

    return max(1, min(_CACHED // jax.eval_shape(numbers_touched).size, _MOST_RUNS))
