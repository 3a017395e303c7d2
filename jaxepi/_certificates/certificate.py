"""The result of `extinction_certificate`."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxepi._base.errors import InputError
from jaxepi._base.text import jsonable
from jaxepi._declaration import AbstractModel, StepModel
from jaxepi._declaration.calendar import as_times
from jaxepi._numerics.tracing import is_traced
from jaxepi._numerics.types import Times


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Certificate:
    """What a theorem proves about the extinction of a model's infection.

    The conditions are sufficient: when `holds` is False, the infection may still die out.

    Attributes:
        holds: Whether extinction is proved.
        reason: Why, or why not, in words.
        theorem: Which result was applied.
        hypotheses: How the model meets each of them, by the paper's name.
        matrix: The matrix that must be a nonsingular M-matrix, over `states`.
        states: The infected states, named as in `model.state_names()`.
        witness: A vector with `witness > 0` and `matrix @ witness > 0`, which proves that it is
            one; None if it is not.
        decay_rate: The exponential rate at which the bound on the infected falls in the long run,
            per unit of time. It is negative if the bound grows.
        responsible: The states because of which the certificate fails, worst first.
        quantities: The paper's own vectors and numbers, by its symbols.
        notes: What else limits or qualifies the claim.

    Example:
        >>> proof = je.extinction_certificate(je.models.hiv_risk_groups())
        >>> checked = (proof.witness > 0).all() and (proof.matrix @ proof.witness > 0).all()
    """

    holds: bool
    reason: str
    theorem: str
    hypotheses: dict[str, str]
    matrix: np.ndarray
    states: tuple[str, ...]
    witness: np.ndarray | None
    decay_rate: float
    responsible: tuple[str, ...]
    quantities: dict[str, Any]
    notes: tuple[str, ...] = ()
    _model: AbstractModel
    _start: float
    _bounds: Callable[[np.ndarray], dict[str, np.ndarray]]

    def __bool__(self) -> bool:
        return self.holds

    def bounds(self, times: Times) -> dict[str, np.ndarray]:
        """Upper bounds by compartment, shaped (time, *axes); infinite where none is proved.

        For a `StepModel` they bound the means of the random model, whether or not the certificate
        holds. For a `Model` they bound the solution of its differential equations.

        Args:
            times: Numbers or dates, from the certificate's start on.
        """
        when = self._model.calendar.convert(as_times(times, "times"))
        if is_traced(when) or when.ndim > 1 or not when.size:
            raise InputError(f"times must be a list of one or more known times, not {times!r:.80}.")
        if not (np.isfinite(when) & (when >= self._start)).all():
            raise InputError(f"times must be finite, and not before the start, {self._start:g}.")
        return self._bounds(np.atleast_1d(when))

    def survival(self, times: Times) -> np.ndarray:
        """An upper bound on the chance that anybody is infected at each time (Markov's inequality).

        Args:
            times: Numbers or dates, from the certificate's start on.
        """
        if not isinstance(self._model, StepModel):
            raise InputError(
                "This theorem is about the differential equations, which have no chance of "
                "survival. Use bounds(times), or estimate the chance with je.ensemble."
            )
        bounds = self.bounds(times)
        means = [bounds[name].reshape(len(bounds[name]), -1) for name in self._model.infected]
        return np.minimum(np.concatenate(means, axis=1).sum(1), 1)

    def to_dict(self) -> dict[str, Any]:
        """The attributes as plain lists and numbers for JSON, with None for an infinite number."""
        return {name: jsonable(value) for name, value in vars(self).items() if name[0] != "_"}

    def __repr__(self) -> str:
        lines = [f"Extinction is {'' if self.holds else 'not '}certified. {self.reason}"]
        if self.responsible:
            rest = f" and {len(self.responsible) - 12} more" * (len(self.responsible) > 12)
            lines.append(f"Responsible: {'; '.join(self.responsible[:12])}{rest}")
        else:
            unit = self._model.calendar.unit or "unit of time"
            lines.append(f"Decay rate: {self.decay_rate:.6g} per {unit}")
        lines += [f"Theorem: {self.theorem}", *self.notes]
        return "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines)
