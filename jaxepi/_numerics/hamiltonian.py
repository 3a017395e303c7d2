"""One iteration of the No-U-Turn sampler, written to compile quickly around any gradient.

The tree is that of Betancourt, "A conceptual introduction to Hamiltonian Monte Carlo". A step over
which the energy changes too much is taken again in halves, after Bou-Rabee, Carpenter, Kleppe and
Liu, "The within-orbit adaptive leapfrog no-U-turn sampler". The gradient appears once in the
program, and the caller draws the random numbers.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._numerics.types import PyTree
from jaxepi._numerics.while_loop import choose

DEEPEST = 15
_TOLERANCE = 4.0  # The change of energy beyond which a step is halved.
_DIVERGENT = 1000.0
_FORCED = 128  # The most steps that `shortest` may add to a trajectory.


class Point(NamedTuple):
    """A point of phase space, in coordinates in which the metric is 1."""

    position: Array
    momentum: Array
    potential: Array
    gradient: Array

    @property
    def energy(self) -> Array:
        """The Hamiltonian."""
        return self.potential + 0.5 * (self.momentum**2).sum()


# Takes a point a signed length of time on, and gives whatever else the gradient came with.
Leapfrog = Callable[[Point, Array], tuple[Point, PyTree]]


class Step(NamedTuple):
    """A step of a trajectory.

    Attributes:
        end: Where it ended.
        unhalved: The energy at which one leapfrog of the whole length ended.
        diverged: Whether even the shortest leapfrogs lost the trajectory.
        reversible: Whether the step back would be halved as often. If not, it may not be taken.
        gradients: How many were evaluated, since the iteration began.
        extra: What the last of them came with.
    """

    end: Point
    unhalved: Array
    diverged: Array
    reversible: Array
    gradients: Array
    extra: PyTree


class Tree(NamedTuple):
    """A trajectory that doubles, forwards or backwards, until it turns back.

    Attributes:
        last: The latest step, which ends at the growing end.
        far: The other end.
        sample: The point drawn from the completed doublings.
        candidate: The point drawn from the doubling under way.
        weights: The log weights of those two parts.
        blocks: For the latest 1, 2, 4... aligned points: the momentum before them, at the first of
            them, and summed over them.
        size: The number of points.
        depth: The number of doublings begun.
        accepted: The sum of the unhalved steps' chances of acceptance.
        growing: Whether to take another step.
    """

    last: Step
    far: Point
    sample: Point
    candidate: Point
    weights: tuple[Array, Array]
    blocks: tuple[Array, Array, Array]
    size: Array
    depth: Array
    accepted: Array
    growing: Array


def transition(
    leapfrog: Leapfrog,
    start: Point,
    extra: PyTree,
    length: Array,
    seed: Array,
    shortest: Array,
    max_depth: Array,
    halvings: Array,
) -> Tree:
    """Build a trajectory from a point with fresh momentum, and draw the next point from it.

    Args:
        leapfrog: The integrator.
        start: The chain's point.
        extra: Arrays like those that `leapfrog` gives beside a point.
        length: The step size.
        seed: Two random 32-bit words: for the directions, and for the choice of a point.
        shortest: A part of the trajectory that lasts less than this may turn back.
        max_depth: The most doublings.
        halvings: How often a step may be halved.
    """
    masks, zero, energy = 2 ** np.arange(DEEPEST + 1)[:, None] - 1, jnp.int32(0), start.energy

    def grow(tree: Tree) -> Tree:
        size, (before, first, total) = tree.size, tree.blocks
        opens, closes = size & (size - 1) == 0, size & (size + 1) == 0
        depth = tree.depth + opens
        forwards, was = ((seed[0] >> d.astype(np.uint32)) & 1 for d in (depth, tree.depth))
        near, far = choose(forwards == was, (tree.last.end, tree.far), (tree.far, tree.last.end))
        signed = jnp.where(forwards == 1, length, -length)
        step = _step(leapfrog, tree.last._replace(end=near), signed, halvings)

        momentum, begins, whole = step.end.momentum, size & masks == 0, masks >= size
        before = jnp.where(begins, near.momentum, before)
        first = jnp.where(whole, far.momentum, jnp.where(begins, momentum, first))
        total = jnp.where(begins, 0, total) + momentum
        turned = ((size + 1) & masks[1:, 0] == 0) & _turned(before, first, total, momentum)
        turned &= (masks[1:, 0] + 1) * length >= jnp.minimum(shortest, _FORCED * length)
        diverged = step.diverged | ~(step.end.energy - energy < _DIVERGENT)
        valid = step.reversible & ~diverged & ~(turned & ~whole[1:, 0]).any()

        old, own = tree.weights[0], energy - step.end.energy
        new = jnp.logaddexp(jnp.where(opens, -jnp.inf, tree.weights[1]), own)
        chances = _uniform(seed[1], 2 * size + np.arange(2))
        candidate = choose(chances[0] < jnp.exp(own - new), step.end, tree.candidate)
        moves = closes & valid & (chances[1] < jnp.exp(new - old))
        return Tree(
            step._replace(diverged=diverged),
            far,
            choose(moves, candidate, tree.sample),
            candidate,
            (jnp.where(closes, jnp.logaddexp(old, new), old), new),
            (before, first, total),
            size + 1,
            depth,
            tree.accepted + jnp.exp(jnp.minimum(energy - step.unhalved, 0)),
            valid & ~turned.any() & ~(closes & (depth >= max_depth)),
        )

    rows, nought = (
        jnp.broadcast_to(start.momentum, (len(masks), len(start.momentum))),
        jnp.zeros(()),
    )
    last = Step(start, energy, jnp.bool(False), jnp.bool(True), zero, extra)
    parts = ((nought, nought), (rows, rows, rows), zero + 1, zero, nought, jnp.bool(True))
    return jax.lax.while_loop(lambda t: t.growing, grow, Tree(last, start, start, start, *parts))


def _turned(before: Array, first: Array, total: Array, last: Array) -> Array:
    """Whether each block turns back: as a whole, or either half with the other's nearest point."""
    sums = (total[1:], total[1:] - total[:-1] + first[:-1], total[:-1] + before[:-1])
    ends = ((first[1:], last), (first[1:], first[:-1]), (before[:-1], last))
    onward = [(end * rho).sum(1) for rho, both in zip(sums, ends, strict=True) for end in both]
    return jnp.stack(onward).min(0) <= 0


class _Attempt(NamedTuple):
    """A step that is being taken in 2**level leapfrogs; or back, to check the level `chosen`."""

    step: Step
    at: Point
    level: Array
    taken: Array
    energies: tuple[Array, Array]
    chosen: Array
    done: Array


def _step(leapfrog: Leapfrog, previous: Step, length: Array, halvings: Array) -> Step:
    """Go on from a step's end, in as few leapfrogs as keep the energy within the tolerance."""
    start, zero = previous.end, jnp.int32(0)

    def attempt(now: _Attempt) -> _Attempt:
        step, level, back, parts = now.step, now.level, now.chosen > 0, 1 << now.level
        at, extra = leapfrog(now.at, jnp.where(back, -length, length) / parts)
        energy = jnp.where(jnp.isnan(at.energy), jnp.inf, at.energy)
        low, high = choose(now.taken == 0, (now.at.energy,) * 2, now.energies)
        low, high = jnp.minimum(low, energy), jnp.maximum(high, energy)
        rough, lost = ~(high - low <= _TOLERANCE), ~(high - low < _DIVERGENT)
        refused = rough & (level < halvings)
        passed = ~refused & (lost | (now.taken + 1 == parts))
        arrived = passed & ~back
        step = Step(
            choose(arrived, at, step.end),
            jnp.where(~back & (level == 0), energy, step.unhalved),
            arrived & lost,
            ~(passed & back),
            step.gradients + 1,
            extra,
        )
        return _Attempt(
            step,
            choose(refused, step.end, at),
            jnp.where(arrived, zero, level + refused),
            jnp.where(refused | passed, zero, now.taken + 1),
            (low, high),
            jnp.where(arrived, level, now.chosen),
            (passed & (back | lost | (level == 0))) | (refused & (level + 1 == now.chosen)),
        )

    first = _Attempt(previous, start, zero, zero, (start.potential,) * 2, zero, jnp.bool(False))
    return jax.lax.while_loop(lambda now: ~now.done, attempt, first).step


def _uniform(seed: Array, counts: Array) -> Array:
    """Numbers in [0, 1) from MurmurHash3's mixer, which is far less code than JAX's generator."""
    word = seed + counts.astype(np.uint32) * np.uint32(0x9E3779B9)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        word = (word ^ (word >> shift)) * np.uint32(factor)
    return ((word ^ (word >> 16)) >> 8).astype(float) / 2**24
