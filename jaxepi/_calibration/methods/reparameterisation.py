"""Choose the coordinates of hierarchies and random walks to suit the data; see `centring`.

The curvature at the mode says how much the data tell of each quantity. In the coordinates that
follow from it, a scale hardly depends on the quantities that it governs. So MCMC meets no funnel,
and the joint mode lies at about the mode of the scale's marginal posterior.
"""

import math
from collections.abc import Iterable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxepi._calibration.centring import Centring, Shear
from jaxepi._calibration.hierarchy import ancestors
from jaxepi._calibration.methods.mode_finding import Mode, find_modes, followed, host_potential
from jaxepi._calibration.methods.warm_start import covariance_root, descent, inverse_root
from jaxepi._calibration.posterior import Posterior
from jaxepi._calibration.priors import Priors
from jaxepi._execution import cluster
from jaxepi._execution.programs import Program
from jaxepi._numerics.types import PyTree

_ROUNDS = 5
_MOST_FREE = 4000  # Beyond this a Hessian costs too much, and the non-centred form stays.


def reparameterised(posterior: Posterior, key: PRNGKeyArray) -> Posterior:
    """The same posterior, in coordinates that are easier to explore. It needs a gradient."""
    if not _has_choice(posterior):
        return posterior
    structure: PyTree = jax.tree.structure(_chosen(posterior))

    def search() -> cluster.Arrays:
        leaves = jax.tree.leaves(
            _chosen(_search(posterior, find_modes(posterior, key, 2).highest)[0])
        )
        return {str(index): leaf for index, leaf in enumerate(leaves)}

    found = cluster.broadcast(search)  # Every process must use the same coordinates.
    return eqx.tree_at(
        _chosen, posterior, structure.unflatten(found[str(i)] for i in range(len(found)))
    )


def reparameterised_near(
    posterior: Posterior, other: Posterior, mode: Mode
) -> tuple[Posterior, Mode] | None:
    """`reparameterised`, and its mode, from a similar posterior's. None if that is of no help."""
    own, theirs = (jax.tree.map(np.shape, _chosen(each)) for each in (posterior, other))
    if posterior.priors.names != other.priors.names or mode.centre.size != posterior.priors.size:
        return None
    if choose := _has_choice(posterior):
        if jax.tree.flatten(own) != jax.tree.flatten(theirs):
            return None
        posterior = eqx.tree_at(_chosen, posterior, _chosen(other))
    found = followed(posterior, mode.centre, mode.factor)
    if found and choose:
        posterior, point, factor = _search(posterior, found)
        found = followed(posterior, point, factor)
    return (posterior, found) if found else None


def _has_choice(posterior: Posterior) -> bool:
    priors = posterior.priors
    scaled = any(node.parents for node in priors.nodes.values())
    return scaled and not posterior.likelihood.noisy and priors.size <= _MOST_FREE


def _chosen(posterior: Posterior) -> PyTree:
    return posterior.priors.centrings, posterior.priors.shears, posterior.priors.mode


def _search(posterior: Posterior, mode: Mode) -> tuple[Posterior, np.ndarray, np.ndarray]:
    """Alternate between choosing the coordinates that suit the mode and finding it again.

    It also gives the last point, and a guess at a root of the covariance there.
    """
    point, factor = np.array(mode.centre), mode.factor
    for remaining in reversed(range(_ROUNDS)):
        point, local = jax.device_get(Program(_standardised, posterior, "least")(point))
        if any((each[2] <= 0).any() for each in local.values()):  # A scale that is fixed at 0.
            return posterior, mode.centre, mode.factor
        centrings, shears, point, factor = _recentred(posterior.priors, local, point, factor)
        posterior = eqx.tree_at(_chosen, posterior, (centrings, shears, point))
        potential = host_potential(posterior)
        moved = descent(potential, point, factor)
        point = point + factor @ moved
        if moved @ moved < 1 or not remaining:
            break
        factor = covariance_root(potential, point, factor)
    return eqx.tree_at(lambda each: each.priors.mode, posterior, point), point, factor


def _standardised(posterior: Posterior, position: Array) -> PyTree:
    return posterior.priors.standardised(position)


def _recentred(
    priors: Priors, local: PyTree, point: np.ndarray, factor: np.ndarray
) -> tuple[dict[str, Centring], dict[str, Shear], np.ndarray, np.ndarray]:
    """New coordinates; and in them, the same point and a guess at a root of the covariance.

    `point` is after the present shears, and `factor` before them.
    """
    inverse = np.linalg.inv(factor)
    hessian, places, above = inverse.T @ inverse, priors.places(), ancestors(priors.nodes)
    held = set[str]().union(*above.values())
    roots = {name for name in held if not above.get(name)}
    centrings, point = dict(priors.centrings), np.array(point, float)
    guess = np.diag(np.linalg.norm(factor, axis=1))

    def rows(names: Iterable[str]) -> np.ndarray:
        return np.array([row for name in names for row in places[name].ravel()], int)

    def root_given(names: set[str]) -> np.ndarray:
        """A root of the covariance while these quantities are held."""
        free = np.setdiff1d(np.arange(len(point)), rows(names))
        root = np.zeros((len(point), len(free)))
        root[free] = inverse_root(hessian[np.ix_(free, free)], 1e-12)
        return root

    def scaled(name: str, matrix: np.ndarray, power: int) -> np.ndarray:
        """Changes in a prior's coordinates as changes in its values, or the reverse."""
        own, (_, centre, spread, *_) = centrings[name], local[name]
        blocks = _blocks(np.arange(spread.size).reshape(spread.shape), own)
        found = np.zeros_like(matrix)
        found[blocks] = _stretch(own, centre, spread, power) @ matrix[blocks]
        return found * np.reshape(spread, (-1, 1)) ** power

    def recentre(name: str, root: np.ndarray) -> None:
        new = _centring(centrings[name], local[name], root)
        if all(np.isfinite(each).all() for each in jax.tree.leaves(new)):
            centrings[name], point[places[name]] = new, new.free(*local[name][:3])

    for name in sorted(held - roots):
        if (own := rows([name])).size:
            recentre(name, scaled(name, root_given(roots | above[name])[own], 1))
            guess[own, own] = 1
    # Each leaf in turn is judged given those before it, and all that is left given every leaf.
    root, groups = root_given(held), [rows([name]) for name in priors.leaves]
    for name, own in zip(priors.leaves, groups, strict=True):
        root[own] = scaled(name, root[own], 1)
        root += priors.shears[name].slopes @ root[own]
    order = np.r_[
        rows(priors.leaves), np.setdiff1d(range(len(point)), rows([*held, *priors.leaves]))
    ]
    lower, slopes, done = np.transpose(np.linalg.qr(root[order].T, "r")), np.zeros_like(hessian), 0
    for leaf, own in zip(
        (*priors.leaves, None), (*groups, order[sum(map(len, groups)) :]), strict=True
    ):
        part = lower[done : done + len(own), : done + len(own)].copy()
        part[:, :done] = np.linalg.solve(lower[:done, :done].T, part[:, :done].T).T
        if leaf is not None:
            recentre(leaf, part[:, done:])
            part = scaled(leaf, part, -1)
        slopes[np.ix_(own, order[:done])], guess[np.ix_(own, own)] = part[:, :done], part[:, done:]
        done += len(own)
    shears = {}
    for name, own in zip(priors.leaves, groups, strict=True):
        standard, centre, spread, *_ = local[name]
        shears[name] = Shear(slopes[:, own], np.ravel(centre + spread * standard))
    return centrings, shears, point, guess


def _centring(old: Centring, expansion: PyTree, root: np.ndarray) -> Centring:
    """The normal likelihood under which unconstrained values have this root of a covariance."""
    standard, centre, spread, slope, curvature = expansion
    part = (root / np.reshape(spread, (-1, 1)))[
        _blocks(np.arange(spread.size).reshape(spread.shape), old)
    ]
    precision = np.linalg.inv(part @ part.swapaxes(1, 2))
    precision -= _blocks(curvature, old)[..., None] * np.eye(part.shape[1])
    gain, basis = np.linalg.eigh(precision)
    gain = np.where(gain > 1e-3, gain, 0).T.reshape(standard.shape)
    new = Centring(
        gain,
        gain,
        None if old.basis is None else np.moveaxis(basis, 0, -1).reshape(old.basis.shape),
    )
    # At the mode the likelihood's slope balances the prior's. A slope with no curvature would pull
    # ever further as the scale grows.
    slope = -new.rotated(slope)
    gain = np.maximum(gain, slope**2 / 9)
    pull = (slope + gain * (new.rotated(standard) + centre / spread)) / spread
    return Centring(gain / spread**2, pull, new.basis)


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
