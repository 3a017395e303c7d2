"""Building many posteriors that differ only in their numbers, with the slow checks made once."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxepi._calibration.observation.data import align
from jaxepi._calibration.observation.observed import Observed
from jaxepi._calibration.posterior import Posterior
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.targets import place


class AlikePosteriors:
    """`Posterior.of`, which traces the model and the priors only when their structure is new."""

    def __init__(self, likelihood: Any) -> None:
        self._likelihood = likelihood
        # The priors are held so that their ids stay theirs.
        self._known: dict[Hashable, tuple[Posterior, dict[str, Any], Any]] = {}

    def of(
        self,
        model: AbstractModel,
        observed: Sequence[Observed],
        priors: Mapping[str, Any],
        start: float,
        like: Posterior | None,
    ) -> tuple[Posterior, AbstractModel]:
        """The posterior, and its model with ones for all that is fitted."""
        model, data = align(model, observed, start)
        leaves, structure = jax.tree.flatten(model)
        key = (
            structure,
            tuple(map(np.shape, leaves)),
            tuple((name, id(each)) for name, each in priors.items()),
            tuple(data.with_priors(model, priors)),
            tuple(each.label for each in data.series),
            float(max(data.grid[-1], (like.data if like else data).grid[-1])),
        )
        if key not in self._known:
            found = Posterior.of(model, observed, priors, start, self._likelihood, like)
            shapes = jax.eval_shape(
                lambda x: found.priors.constrain(x)[0], np.zeros(found.priors.size)
            )
            ones = {name: np.ones(each.shape) for name, each in shapes.items()}
            targets = found.priors.targets.values()
            # A prior on the model's own schedule holds its times, which differ between origins.
            if not any(each.schedule is not None and each.walk is None for each in targets):
                self._known[key] = (found, ones, priors)
            return found, place(found.model, found.priors.targets, ones)
        first, ones, _ = self._known[key]
        joined = first.priors
        if joined.model is not None:
            joined = eqx.tree_at(lambda each: each.model, joined, model)
        some = place(model, joined.targets, ones)
        first.likelihood.check(some, data)
        padded = data.padded(some, like.data if like else None)
        return Posterior(model, padded, joined, first.likelihood), some
