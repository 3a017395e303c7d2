"""The maximum a posteriori estimate: the single most probable set of values."""

from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxepi._base.checks import whole
from jaxepi._calibration.methods.method import Draws, FitMethod, Options, require_gradient
from jaxepi._calibration.methods.mode_finding import find_modes
from jaxepi._calibration.methods.mode_mixture import missed_modes
from jaxepi._calibration.posterior import Posterior


class MAP(FitMethod):
    """The mode of the posterior, by L-BFGS from several starts. The fit has one draw.

    Args:
        starts: Starts of the optimiser: the model's own values, and the best prior draws. One fewer
            again are scattered, to look for other modes.
        steps: The most steps from one start.

    Example:
        >>> method = je.MAP(starts=16)
    """

    makes_chains: ClassVar[bool] = False
    starts: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    def __init__(self, *, starts: int = 8, steps: int = 1000) -> None:
        self.starts, self.steps = whole(starts, "starts"), whole(steps, "steps")

    def run(self, posterior: Posterior, key: PRNGKeyArray, options: Options) -> Draws:
        require_gradient(self, posterior)
        search = find_modes(posterior, key, self.starts, self.steps, jacobian=0.0)
        mode, positions = search.highest, search.highest.centre[None, None]
        notes = {"converged": mode.converged, **missed_modes(posterior, search.mixture, positions)}
        return Draws(positions, {"lp": np.array([[mode.log_posterior]])}, notes)
