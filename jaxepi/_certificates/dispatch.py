"""Choosing the theorem that covers a model."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxepi._base.errors import InputError
from jaxepi._certificates import regions, risk_groups, tuberculosis
from jaxepi._certificates.certificate import Certificate
from jaxepi._certificates.reading import refusal
from jaxepi._declaration import AbstractModel, Model
from jaxepi._declaration.triggers import refuse_triggers
from jaxepi._engines.request import prepare
from jaxepi._numerics.tracing import is_traced
from jaxepi._numerics.types import Params, Time

# A step is opaque, so the built-in step models name their structure.
_STEP_THEOREMS: dict[str, Callable[..., Certificate]] = {
    "risk groups": risk_groups.certify,
    "tuberculosis": tuberculosis.certify,
}


def extinction_certificate(
    model: AbstractModel,
    params: Params | None = None,
    *,
    initial: Params | None = None,
    start: Time = 0.0,
    margin: float | None = None,
    ceiling: float | None = None,
) -> Certificate:
    """Prove that the infection dies out, by one of the theorems of Pertsev and Leonenko.

    They cover `hiv_risk_groups`, `tb_immigration`, and any `Model` with constant rates, bounded
    inflows of the uninfected and infection by mass action, such as `hiv_regions`. Unlike `r0`, the
    claim is not confined to small outbreaks. It is computed in NumPy, and cannot be traced.

    Args:
        model: The model.
        params: Parameter values that override the model's, by name.
        initial: Initial values that override the model's, by compartment.
        start: The time, or date, of the initial state.
        margin: For `tb_immigration`, the people by which the bound on `S` exceeds its disease-free
            level (the paper's Delta_1). By default, the least that covers the majorant.
        ceiling: For `tb_immigration`, the most people that the mean of `B` may reach (Remark 2.1).
            By default, the most that the theorem allows.

    Raises:
        InputError: If the model does not meet the hypotheses of any theorem.

    Example:
        >>> proof = je.extinction_certificate(je.models.hiv_risk_groups(experiment=2))
        >>> proof.holds, proof.responsible
        (False, ('I[group=high_risk]', 'I[group=adapted]'))
    """
    if np.ndim(start):
        raise InputError(f"start must be one time or date, not {start!r:.80}.")
    model, times, _ = prepare(model, [start], None, params, initial)
    if is_traced((model, times, jnp.zeros(()))):
        raise InputError(
            "A certificate is computed in NumPy, so it cannot run under jit, vmap or grad. "
            "je.r0 can."
        )
    refuse_triggers(model, "A certificate")
    model.check()
    certify: Any = (
        regions.certify if isinstance(model, Model) else _STEP_THEOREMS.get(model.structure)
    )
    if certify is None:
        raise refusal("the only step models covered are hiv_risk_groups and tb_immigration")
    options = {n: v for n, v in {"margin": margin, "ceiling": ceiling}.items() if v is not None}
    for name, value in options.items():
        if certify is not tuberculosis.certify:
            raise InputError(f"{name}= belongs to the theorem for tb_immigration alone.")
        if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
            raise InputError(f"{name} must be a number of people, not {value!r:.80}.")
    return certify(model, float(times[0]), **options)
