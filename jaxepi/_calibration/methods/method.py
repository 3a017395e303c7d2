"""What `fit` asks of a fit method. A new method is a new file with one of these."""

import abc
from dataclasses import dataclass, field
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxepi._base.errors import InputError
from jaxepi._base.files import Place
from jaxepi._calibration.likelihoods.likelihood import Likelihood
from jaxepi._calibration.methods.mode_finding import Search
from jaxepi._calibration.posterior import Posterior


@dataclass(frozen=True)
class Options:
    """How a fit runs, as opposed to what it computes. All but `search` are `fit`'s arguments.

    Attributes:
        search: The posterior's modes, if they have been found already.
    """

    progress: bool = False
    checkpoint: Place | None = None
    overwrite: bool = False
    device: str | None = None
    search: Search | None = None


@dataclass(frozen=True)
class Draws:
    """What a fit method returns.

    Attributes:
        positions: Unconstrained, shaped (chain, draw, free).
        stats: By ArviZ's names ("lp", "diverging", ...), each shaped (chain, draw).
        notes: Facts about the whole run that JSON can hold, for the diagnostics.
        keys: With a noisy likelihood, the key data of the estimate that each draw holds.
    """

    positions: np.ndarray
    stats: dict[str, np.ndarray]
    notes: dict[str, Any] = field(default_factory=dict)
    keys: np.ndarray | None = None


class FitMethod(eqx.Module):
    """A way to explore a posterior."""

    # Whether the draws are Markov chains, to be checked by R-hat and effective sample size.
    makes_chains: eqx.AbstractClassVar[bool]
    # Whether the priors' densities count, and not only their bounds.
    bayesian: ClassVar[bool] = True

    def default_likelihood(self) -> Likelihood | None:
        """The likelihood that this method brings with it, if any."""
        return None

    @abc.abstractmethod
    def run(self, posterior: Posterior, key: PRNGKeyArray, options: Options) -> Draws:
        """Explore the posterior. The result depends on the key, and not on the options."""


def require_gradient(method: FitMethod, posterior: Posterior) -> None:
    """Refuse a likelihood that is a random estimate."""
    if posterior.likelihood.noisy:
        raise InputError(
            f"{type(method).__name__} needs a gradient, and a particle filter has none. "
            "Use method=PMMH(filter) or IF2(filter), or likelihood=LinearNoise()."
        )
