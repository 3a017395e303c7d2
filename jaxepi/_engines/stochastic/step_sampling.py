"""Sampling the steps of a `StepModel`: what `ChainBinomial()` does with one."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi import _random
from jaxepi._declaration import StepModel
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

        def take() -> tuple[State, State, Array, Array, Array]:
            draws = Draws(stream.site("step").at(step))
            state, counted = model.advance(t, path.state, p, draws)
            counts = {name: total + counted[name] for name, total in path.counts.items()}
            code, index = draws.first_impossible()
            sound = code == 0
            for name in model.compartments:
                sound &= ((state[name] >= 0) & (state[name] < limit)).all()
            return state, counts, code, index, sound

        def diagnose() -> Failure:
            end = t + model.dt
            drawn = Failure.when(code != 0, code, time=end, index=index)
            return drawn.then(check_state(model, end, state, BAD_STATE))

        state, counts, code, index, sound = runs_last(take)
        return Path(state, counts, path.failure, path.memory).failing(~sound, diagnose)

    return jax.lax.fori_loop(first, last, one_step, path)


def block(model: StepModel) -> int:
    """How many runs to advance together on a CPU."""
    widths = []

    def rehearse() -> None:
        t = jnp.zeros(())
        p, draws = model.at(t), Draws(_random.stream(jax.random.key(0)))
        state = model.initial_state(p)
        model.advance(t, state, p, draws)
        # A step leaves most of a history alone, but it still takes memory.
        widths.append(model.size + draws.size + sum(state[n].size for n in model.history) // 128)

    jax.eval_shape(rehearse)
    return max(1, min(_CACHED // widths[0], _MOST_RUNS))
