"""Fitting again to the earlier data, for a test of forecasting."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
import xarray as xr
from jaxtyping import Array, PRNGKeyArray

from jaxepi._calibration.methods.method import Draws, FitMethod, Options
from jaxepi._calibration.methods.reparameterisation import reparameterised
from jaxepi._calibration.posterior import Posterior
from jaxepi._calibration.priors import Priors
from jaxepi._fitting.diagnostics import Diagnostics, diagnose
from jaxepi._fitting.summary import summarise
from jaxepi._results.labelled import labelled_draws


def refit(
    posterior: Posterior, method: FitMethod, key: PRNGKeyArray, options: Options
) -> tuple[Posterior, Draws, Mapping[str, Any], Diagnostics]:
    """The posterior in the draws' coordinates, the draws, their pooled values, and the checks."""
    posterior = reparameterised(posterior, key)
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
