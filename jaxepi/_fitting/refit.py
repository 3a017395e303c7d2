"""Fitting again to the earlier data, for a test of forecasting."""

import threading
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
import xarray as xr
from jaxtyping import Array, PRNGKeyArray

from jaxepi._calibration.methods.laplace import Laplace
from jaxepi._calibration.methods.method import Draws, FitMethod, Options
from jaxepi._calibration.methods.mode_finding import Search, find_modes
from jaxepi._calibration.methods.mode_mixture import Mixture
from jaxepi._calibration.methods.nuts import NUTS
from jaxepi._calibration.methods.reparameterisation import reparameterised, reparameterised_near
from jaxepi._calibration.posterior import Posterior
from jaxepi._calibration.priors import Priors
from jaxepi._execution import cluster
from jaxepi._fitting.diagnostics import Diagnostics, diagnose
from jaxepi._fitting.summary import summarise
from jaxepi._results.labelled import labelled_draws


class FollowedModes:
    """The modes of a sequence of similar posteriors, each sought from the one before."""

    def __init__(self, problems: Sequence[tuple[Posterior, PRNGKeyArray]], steps: int) -> None:
        self._problems, self._steps, self._lock = problems, steps, threading.Lock()
        self._found: list[tuple[Posterior, Search]] = []

    @staticmethod
    def suit(method: FitMethod, posterior: Posterior) -> bool:
        """Whether a method starts from a mode, and was asked for no wider search than one start."""
        single = isinstance(method, Laplace | NUTS) and method.starts == 1
        return single and not posterior.likelihood.noisy and cluster.size() == 1

    def __getitem__(self, index: int) -> tuple[Posterior, Search]:
        """A posterior in the coordinates that suit it, and its mode."""
        while len(self._found) <= index:
            with self._lock:
                if len(self._found) <= index:
                    self._found.append(self._next(*self._problems[len(self._found)]))
        return self._found[index]

    def _next(self, posterior: Posterior, key: PRNGKeyArray) -> tuple[Posterior, Search]:
        if self._found:
            before, search = self._found[-1]
            if near := reparameterised_near(posterior, before, search.highest):
                posterior, mode = near
                return posterior, Search(mode, [mode], Mixture([mode], np.ones(1)))
        posterior = reparameterised(posterior, key)
        return posterior, find_modes(posterior, key, 1, self._steps)


def refit(
    posterior: Posterior, method: FitMethod, key: PRNGKeyArray, options: Options
) -> tuple[Posterior, Draws, Mapping[str, Any], Diagnostics]:
    """The posterior in the draws' coordinates, the draws, their pooled values, and the checks."""
    posterior = posterior if options.search else reparameterised(posterior, key)
    draws, priors = method.run(posterior, key, options), posterior.priors
    chains, count, size = draws.positions.shape
    values = jax.device_get(_values(priors, draws.positions.reshape(-1, size)))
    leading = {"chain": np.arange(chains), "draw": np.arange(count)}
    arrays = {
        name: labelled_draws(
            posterior.model,
            name,
            priors.targets[name],
            values[name].reshape(chains, count, *values[name].shape[1:]),
            leading,
        )
        for name in priors.names
    }
    summary = summarise(xr.Dataset(arrays), chains=method.makes_chains)
    stats = xr.Dataset({name: (("chain", "draw"), each) for name, each in draws.stats.items()})
    return posterior, draws, values, diagnose(summary, stats, draws.notes)


@eqx.filter_jit
def _values(priors: Priors, positions: Array | np.ndarray) -> dict[str, Array]:
    return jax.lax.map(lambda position: priors.constrain(position)[0], positions)
