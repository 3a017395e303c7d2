"""Fixed steps with a Poisson count of every event."""

from typing import ClassVar

from jaxtyping import Array

from jaxepi._declaration import AbstractModel, Model
from jaxepi._declaration.system import State
from jaxepi._engines.core.method import require_flows
from jaxepi._engines.core.timeline import Interval
from jaxepi._engines.stochastic import fixed_steps
from jaxepi._engines.stochastic.stepper import Path
from jaxepi._random import Stream


class TauLeap(fixed_steps.FixedStepper):
    """Take fixed steps, in each of which every event happens a Poisson number of times.

    No count goes negative: when events would take more people than there are, those are shared
    among them in proportion. The error is of first order in `dt`. Saved times, impulses and break
    points may fall anywhere: they cut the step short.

    Args:
        dt: The length of a step. Keep it well under 1 / hazard for the fastest flow.

    Example:
        >>> out = je.simulate(je.models.sir(), range(15), je.TauLeap(0.05), runs=1000, seed=1)
    """

    differentiable: ClassVar[bool] = False

    def advance(
        self, model: AbstractModel, start: Array, path: Path, interval: Interval, stream: Stream
    ) -> Path:
        grid = fixed_steps.Grid.over(start, self.dt, interval)
        model = require_flows(self, model)
        return fixed_steps.leap(_draw, model, grid, path, stream, overdraws=True)


def _draw(model: Model, state: State, intensities: State, length: Array, stream: Stream) -> State:
    means = {name: length * rate for name, rate in model.rates_from(intensities, state).items()}
    return fixed_steps.poisson_counts(means, stream)
