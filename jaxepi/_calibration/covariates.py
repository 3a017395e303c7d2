"""Drawing the later values of a model's `Extrapolated` covariates, for each draw of a fit."""

import zlib
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxepi._base.limits import require_memory
from jaxepi._declaration import AbstractModel, Interpolated
from jaxepi._declaration.extrapolated import Extrapolated
from jaxepi._declaration.names import error_context
from jaxepi._declaration.targets import Target
from jaxepi._numerics.types import Params

_SIZES = 8  # The times are padded to a multiple of this, so that origins share compiled programs.


def extrapolated(
    model: AbstractModel,
    targets: Mapping[str, Target],
    draws: Params,
    until: float,
    key: PRNGKeyArray | None,
    fitted_to: float,
) -> tuple[dict[str, Target], dict[str, Any]]:
    """The targets and the draws, joined by those of each covariate; see `walked_on`.

    One that ends before `fitted_to` keeps its last value until then, as it did in the fit.
    """
    targets, found, count = dict(targets), dict(draws), len(next(iter(draws.values())))
    for name, given in model.parameters.items():
        if not isinstance(given, Extrapolated) or name in draws:
            continue
        given = model.calendar.convert(given)
        times, rows = np.unique(given.times, return_index=True)
        if (begins := max(times[-1], fitted_to)) >= until:
            continue
        with error_context(f"parameter {name!r}"):
            gap, known = given.trend()[0], np.asarray(given.values)[np.r_[rows, rows[-1]]]
        steps = int(np.ceil((until - begins) / gap - 1e-9))
        size = count * (len(known) + steps) * known[0].size
        require_memory(32.0 * size, f"Extrapolating {name!r}", "Use fewer draws, or end sooner.")
        noise: Any = np.zeros((steps, count, *known.shape[1:]))
        if key is not None:
            seed = [*np.asarray(jax.random.key_data(key)).tolist(), zlib.crc32(name.encode())]
            noise = np.random.default_rng(seed).standard_normal(noise.shape)
        values = np.concatenate([np.repeat(known[:, None], count, 1), given.later(noise)])
        times = np.r_[times, begins + gap * np.arange(steps + 1)]
        padded = np.minimum(np.arange(-(-len(times) // _SIZES) * _SIZES), len(times) - 1)
        targets[name] = Target(name, False, Interpolated(times[padded], np.zeros(len(padded))))
        found[name] = np.moveaxis(values[padded], 0, 1)
    return targets, found
