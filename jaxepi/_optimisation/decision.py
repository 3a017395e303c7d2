"""The optimisation problem: an objective and constraints, of controls scaled to the unit box."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._base.errors import InputError
from jaxepi._declaration.values import Function, as_floats
from jaxepi._optimisation.control import Control
from jaxepi._sensitivity.entries import Layout
from jaxepi._sensitivity.uncertainty import Uncertainty


@dataclass(frozen=True)
class Decision:
    """The user's functions, of controls scaled to the unit box."""

    controls: dict[str, Control]
    functions: dict[str, Function]
    cost: Function | None
    budget: float | None
    source: Uncertainty | None
    draws: np.ndarray
    confidence: float | None
    sign: float

    @property
    def layout(self) -> Layout:
        return Layout.of({name: each.lower for name, each in self.controls.items()})

    def field(self, name: str) -> np.ndarray:
        """One of the controls' fields, as a vector."""
        controls = self.controls.items()
        return self.layout.join({n: getattr(c, name) + 0 * c.lower for n, c in controls})

    def position(self, name: str) -> np.ndarray:
        width = self.field("upper") - self.field("lower")
        return (self.field(name) - self.field("lower")) / np.where(width > 0, width, np.inf)

    def values(self, x: Array | np.ndarray) -> dict[str, Any]:
        return self.layout.split((1 - x) * self.field("lower") + x * self.field("upper"))

    def outcomes(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """The cost, and each function at each draw."""
        chosen = {name: each.parameter(values[name]) for name, each in self.controls.items()}

        def at(row: Array) -> dict[str, Array]:
            more = () if self.source is None else (self.source.argument(row),)
            return {
                name: jnp.asarray(as_floats(function(dict(chosen), *more), f"The {name}"))
                for name, function in self.functions.items()
            }

        found = jax.lax.map(at, self.draws)
        if self.cost is None:
            found["cost"] = jnp.asarray(sum(c.cost(values[n]) for n, c in self.controls.items()))
        else:
            found["cost"] = jnp.asarray(as_floats(self.cost(dict(values)), "The cost"))
        found.setdefault("objective", jnp.stack([found["cost"]] * len(self.draws)))
        for name, leading in (("cost", 0), ("objective", 1)):
            if shape := found[name].shape[leading:]:
                raise InputError(f"The {name} must be one number, but has shape {shape}. Sum it.")
        return found

    def terms(self, x: Array) -> tuple[Array, dict[str, Array]]:
        """The objective, any overspending and any constraints, with the outcomes behind them."""
        found = self.outcomes(self.values(x))
        terms = [self.sign * found["objective"].mean()]
        if self.budget is not None:
            terms.append(found["cost"] - self.budget)
        if "constraint" in found and self.confidence is None:
            terms.append(found["constraint"].mean(0))
        elif "constraint" in found and self.confidence is not None:
            worst = found["constraint"].reshape(len(self.draws), -1).max(1)
            terms.append(jnp.sort(worst)[math.ceil(self.confidence * len(worst) - 1e-9) - 1])
        return jnp.concatenate([each.ravel() for each in terms]), found
