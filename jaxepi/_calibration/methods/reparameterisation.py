"""Choose the coordinates of hierarchies and random walks to suit the data; see `centring`.

The curvature at the mode says how much the data tell of each quantity. In the coordinates that
follow from it, a scale hardly depends on the quantities that it governs. So MCMC meets no funnel,
and the joint mode lies at about the mode of the scale's marginal posterior.
"""

import math
from itertools import islice

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxepi._calibration.centring import Centring
from jaxepi._calibration.methods.mode_finding import Potential, find_modes, host_potential
from jaxepi._calibration.posterior import Posterior
from jaxepi._calibration.priors import Priors
from jaxepi._execution import cluster
from jaxepi._execution.programs import Program
from jaxepi._numerics import lbfgs
from jaxepi._numerics.types import PyTree

_ROUNDS = 5
_MOST_FREE = 4000  # Beyond this a Hessian costs too much, and the non-centred form stays.


def reparameterised(posterior: Posterior, key: PRNGKeyArray) -> Posterior:
    """The same posterior, in coordinates that are easier to explore. It needs a gradient."""
    priors = posterior.priors
    if not any(priors.parents.values()) or posterior.likelihood.noisy or priors.size > _MOST_FREE:
        return posterior
    structure = jax.tree.structure(_chosen(posterior))

    def search() -> cluster.Arrays:
        leaves = jax.tree.leaves(_chosen(_search(posterior, key)))
        return {str(index): leaf for index, leaf in enumerate(leaves)}

    found = cluster.broadcast(search)  # Every process must use the same coordinates.
    return eqx.tree_at(
        _chosen, posterior, structure.unflatten(found[str(i)] for i in range(len(found)))
    )


def _chosen(posterior: Posterior) -> PyTree:
    return posterior.priors.centrings, posterior.priors.mode


def _search(posterior: Posterior, key: PRNGKeyArray) -> Posterior:
    """Alternate between finding the mode and choosing the coordinates that suit it."""
    mode = find_modes(posterior, key, starts=2).highest
    point, factor = np.array(mode.centre), mode.factor
    for remaining in reversed(range(_ROUNDS)):
        local = jax.device_get(Program(_standardised, posterior, "least")(point))
        centrings, point, factor = _recentred(posterior.priors, local, point, factor)
        posterior = eqx.tree_at(_chosen, posterior, (centrings, point))
        potential = host_potential(posterior)
        moved = _descend(potential, point, factor)
        point = point + factor @ moved
        if moved @ moved < 1 or not remaining:
            break
        factor = _covariance_root(potential, point, factor)
    return eqx.tree_at(lambda each: each.priors.mode, posterior, point)


def _standardised(posterior: Posterior, position: Array) -> PyTree:
    return posterior.priors.standardised(position)


def _recentred(
    priors: Priors, local: PyTree, point: np.ndarray, factor: np.ndarray
) -> tuple[dict[str, Centring], np.ndarray, np.ndarray]:
    """New coordinates; and in them, the same point and a guess at a root of the covariance."""
    inverse = np.linalg.inv(factor)
    hessian, places = inverse.T @ inverse, priors.places()
    ancestors: dict[str, set[str]] = {}
    for name, parents in priors.parents.items():
        ancestors[name] = set(parents).union(*(ancestors.get(each, ()) for each in parents))
    roots = set[str]().union(*ancestors.values()) - set(ancestors)

    def root_given(names: set[str]) -> np.ndarray:
        """A root of the covariance while these quantities are held."""
        free = np.setdiff1d(np.arange(len(point)), [i for n in names for i in places[n].ravel()])
        root = np.zeros_like(hessian)
        root[np.ix_(free, free)] = _inverse_root(hessian[np.ix_(free, free)], 1e-12)
        return root

    centrings, point, guess = dict(priors.centrings), point.copy(), root_given(roots)
    given_roots = guess.copy()
    for name, above in ancestors.items():
        if not above or not places[name].size:
            continue
        old, (standard, centre, spread, slope, curvature) = centrings[name], local[name]
        rows = _blocks(places[name], old)
        part = (given_roots if above <= roots else root_given(roots | above))[rows]
        part = _stretch(old, centre, spread, 1) @ part
        precision = np.linalg.inv(part @ part.swapaxes(1, 2))
        precision -= _blocks(curvature, old)[..., None] * np.eye(rows.shape[1])
        gain, basis = np.linalg.eigh(precision)
        gain = np.where(gain > 1e-3, gain, 0).T.reshape(standard.shape)
        basis = None if old.basis is None else np.moveaxis(basis, 0, -1).reshape(old.basis.shape)
        new = Centring(gain, gain, basis)
        # At the mode the likelihood's slope balances the prior's. A slope with no curvature would
        # pull ever further as the scale grows.
        slope = -new.rotated(slope)
        gain = np.maximum(gain, slope**2 / 9)
        pull = (slope + gain * (new.rotated(standard) + centre / spread)) / spread
        new = Centring(gain / spread**2, pull, basis)
        if all(np.isfinite(each).all() for each in jax.tree.leaves(new)):
            centrings[name], point[places[name]] = new, new.free(standard, centre, spread)
            change = _stretch(new, centre, spread, -1) @ _stretch(old, centre, spread, 1)
            guess[rows] = change @ guess[rows]
    for row in (i for name in roots for i in places[name].ravel()):
        guess[row, row] = np.linalg.norm(factor[row])
    return centrings, point, guess


def _blocks(values: np.ndarray, centring: Centring) -> np.ndarray:
    """Values shaped (stratum, time), where all but a walk's steps have one time."""
    times = 1 if centring.basis is None else len(values)
    return values.reshape(times, math.prod(values.shape) // times).T


def _stretch(centring: Centring, centre: Array, spread: Array, power: int) -> np.ndarray:
    """For each stratum, the matrix from coordinates to standardised values, or its inverse."""
    sd = _blocks(np.asarray(centring.conditional(centre, spread)[1]), centring) ** power
    if centring.basis is None:
        return sd[..., None]
    basis = np.moveaxis(np.reshape(centring.basis, (sd.shape[1], sd.shape[1], -1)), -1, 0)
    return basis * sd[:, None] @ basis.swapaxes(1, 2)


def _inverse_root(matrix: np.ndarray, least: float) -> np.ndarray:
    units = np.sqrt(np.maximum(np.abs(np.diag(matrix)), least))
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / np.outer(units, units))
    return vectors / np.sqrt(np.maximum(np.abs(values), least)) / units[:, None]


def _descend(potential: Potential, point: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The way to the nearest mode, in units of the factor's columns."""

    def at(moved: np.ndarray) -> lbfgs.Iterate:
        value, gradient = potential(point + factor @ moved)
        return lbfgs.Iterate(moved, value, gradient @ factor)

    def step(start: lbfgs.Iterate, direction: np.ndarray) -> lbfgs.Iterate | None:
        return lbfgs.line_search(at, start, direction, 3.0, tries=20, factor=2)

    last = at(np.zeros(len(point)))
    for moved in islice(lbfgs.descend(last, 20, step), 300):
        last = moved or last
        if moved is None or last.gradient @ last.gradient < 1e-4:
            break
    return last.x


def _covariance_root(potential: Potential, point: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """A root of the inverse Hessian, from gradients a small part of an sd apart."""
    reach = 0.01
    values, gradients = potential(np.vstack([point, point + reach * factor.T]))
    slopes = (gradients[1:] - gradients[0]) @ factor / reach
    hessian = np.where(np.isfinite(values[1:, None]), slopes, np.eye(len(point)))
    return factor @ _inverse_root(hessian, 1e-3)
