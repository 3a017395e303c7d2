"""Control variables: the quantities that `optimise` chooses."""

import copy
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi._base.checks import whole
from jaxepi._base.errors import InputError
from jaxepi._declaration import AbstractModel, Piecewise
from jaxepi._declaration.alignment import aligned
from jaxepi._declaration.calendar import as_times, numbers
from jaxepi._declaration.labels import labels_of
from jaxepi._declaration.targets import Target, aligned_for, read_key
from jaxepi._declaration.values import as_floats
from jaxepi._numerics.tracing import is_traced
from jaxepi._numerics.types import Times


class Control(eqx.Module):
    """A quantity that `optimise` chooses between bounds: a number or an array, fixed or by period.

    Its cost is `price × |value - baseline|`, summed over entries, times each period's length.

    Args:
        lower: The least value. This, `upper`, `price` and `start` broadcast to the control's
            shape, with periods along a first axis if there are `times`.
        upper: The greatest value.
        times: The edges of the periods, so one more than there are periods. A control with times
            reaches the objective as a `Piecewise`, which is `baseline` outside them. Periods
            between dates are costed by the day.
        shape: The shape at one time, such as the number of patches; by default, that of the bounds
            and price.
        price: The cost of one unit, for one unit of time if there are `times`.
        baseline: The value if nothing is done; by default, `lower`.
        start: Where the search begins; by default, midway.

    Example:
        >>> by_patch = je.Control(0, 0.9, shape=10)
        >>> weekly = je.Control(0.5, 1.7, times=range(0, 29, 7), baseline=1.7)
    """

    lower: np.ndarray
    upper: np.ndarray
    times: Times
    price: np.ndarray
    baseline: np.ndarray
    start: np.ndarray
    # The arguments, if any has labels that wait for a model's axes.
    labelled: dict[str, Any] | None

    def __init__(
        self,
        lower: Any,
        upper: Any,
        *,
        times: Times = None,
        shape: int | Sequence[int] | None = None,
        price: Any = 1.0,
        baseline: Any = None,
        start: Any = None,
    ) -> None:
        given = {"lower": lower, "upper": upper, "price": price}
        given |= {"baseline": baseline, "start": start}
        self.labelled = None
        if any(labels_of(value) is not None for value in given.values()):
            self.labelled = copy.deepcopy(given | {"times": times, "shape": shape})
            given = _in_one_order(given)
        known = {
            n: _finite(v, n) for n, v in given.items() if v is not None or n in ("lower", "upper")
        }
        self.times = None if times is None else _edges(times)
        periods = () if times is None else (len(numbers(self.times)) - 1,)
        try:
            if shape is None:
                each = np.broadcast_shapes(*(array.shape for array in known.values()))
                if periods and each == periods:
                    raise InputError(
                        f"Control has {periods[0]} periods and arrays of that length. Give "
                        f"shape=() if they run over the periods, or shape={periods[0]} if not."
                    )
            else:
                each = tuple(whole(n, "Control's shape") for n in np.atleast_1d(shape).tolist())
            full = {name: np.broadcast_to(a, (*periods, *each)) for name, a in known.items()}
            self.lower, self.upper, self.price = full["lower"], full["upper"], full["price"]
            least = self.lower.min(0) if periods else self.lower
            self.baseline = np.broadcast_to(known.get("baseline", least), each)
        except InputError:
            raise
        except ValueError:
            shapes = {name: array.shape for name, array in known.items()}
            raise InputError(
                f"Control's arrays do not fit its shape and periods: their shapes are {shapes}. "
                "Periods run along the first axis, and baseline has none."
            ) from None
        self.start = full.get("start", (self.lower + self.upper) / 2)
        if (self.lower > self.upper).any():
            raise InputError(f"Control's lower, {lower}, is above its upper, {upper}.")
        if ((self.start < self.lower) | (self.start > self.upper)).any():
            raise InputError(f"Control's start, {start}, lies outside its bounds.")
        if (self.price < 0).any():
            raise InputError(f"Control's price must not be negative, but is {price}.")

    def aligned(self, model: AbstractModel, name: str) -> "Control":
        """The control with its labelled arguments in the order of a model's axes."""
        if self.labelled is None:
            return self
        given, target = dict(self.labelled), Target(*read_key(model, name, "controls"))
        for field, value in self.labelled.items():
            if field not in ("times", "shape") and labels_of(value) is not None:
                lead = int(self.times is not None and np.ndim(value) > self.baseline.ndim)
                given[field] = aligned_for(model, target, value, f"Control's {field}", lead)
                if given["shape"] is not None and given[field].ndim - lead > self.baseline.ndim:
                    given["shape"] = given[field].shape[lead:]
        return Control(**given)

    def parameter(self, values: ArrayLike) -> Any:
        """The values as a model takes them."""
        if self.times is None:
            return values
        # The first edge twice, so that the baseline holds before it.
        edges = jax.tree.map(lambda t: np.concatenate([t[:1], t]), self.times)
        outside = self.baseline[None]
        return Piecewise(edges, jnp.concatenate([outside, jnp.asarray(values), outside]))

    def cost(self, values: Array) -> Array:
        """What these values cost."""
        change = values - self.baseline
        # With the baseline at a bound the cost is linear, and has its true slope there.
        side = np.where(
            self.baseline <= self.lower, 1, np.where(self.baseline >= self.upper, -1, 0)
        )
        costs = self.price * jnp.where(side == 0, abs(change), side * change)
        if self.times is None:
            return costs.sum()
        return costs.reshape(len(costs), -1).sum(1) @ np.diff(numbers(self.times))


def _in_one_order(given: dict[str, Any]) -> dict[str, Any]:
    """The arguments with their labels in the order of the first that has any."""
    first = next(labels for value in given.values() if (labels := labels_of(value)) is not None)
    if not isinstance(first, tuple):
        return given
    axes = {a.name or f"dimension {i}": a.labels for i, a in enumerate(first) if a.labels}
    return {
        name: aligned(value, axes, f"Control's {name}") if labels_of(value) else value
        for name, value in given.items()
    }


def _finite(value: Any, name: str) -> np.ndarray:
    array = as_floats(value, f"Control's {name}")
    if is_traced(array) or not array.size or not np.isfinite(array).all():
        raise InputError(f"Control's {name} must be known and finite, not {value!r:.60}.")
    return array


def _edges(times: Times) -> Times:
    edges = as_times(times, "Control's times")
    known = _finite(numbers(edges), "times")
    if known.ndim != 1 or len(known) < 2 or (np.diff(known) <= 0).any():
        raise InputError(
            "Control's times are the edges of its periods: two or more, each later than the last, "
            f"not {times!r:.80}."
        )
    return edges
