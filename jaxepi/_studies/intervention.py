"""A study's [intervention]: the best controls, averaged over a fit if there is one."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxepi
from jaxepi._base.errors import InputError, unknown
from jaxepi._declaration import AbstractModel
from jaxepi._declaration.scenarios import Scenario
from jaxepi._optimisation.plan import Plan
from jaxepi._studies.analysis_sections import ControlSection, InterventionSection
from jaxepi._studies.error_context import within
from jaxepi._studies.outcome import Table
from jaxepi._studies.quantities import build_quantity, is_keyword, refuse_keys
from jaxepi._studies.study import Study

_EFFECTS = {
    "reduce": lambda old, u: old * (1 - u),
    "increase": lambda old, u: old * (1 + u),
    "add": lambda old, u: old + u,
}


def analyse_intervention(study: Study, fit: "jaxepi.Fit | None") -> list[Table]:
    """The best controls, and what they achieve."""
    section = study.document.intervention
    assert section is not None
    controls, limits = {}, []
    for name, control in section.controls.items():
        with within(f"intervention.controls.{name}"):
            controls[name] = _control(study, name, control)
    for number, limit in enumerate(section.constraints, 1):
        with within(f"intervention.constraints[{number}]"):
            quantity = build_quantity(study, limit)
        bounds = ((1, limit.at_most), (-1, limit.at_least))
        limits += [(quantity, sign, bound) for sign, bound in bounds if bound is not None]

    def acted_on(u: Mapping[str, Any], model: AbstractModel = study.model) -> AbstractModel:
        for name, control in section.controls.items():
            model = _apply(model, name, control, u[name])
        return model

    def constraint(*given: Any) -> Any:
        # Each as a share of its bound, so that limits in different units weigh alike.
        model = acted_on(*given)
        return jnp.stack([sign * (q.of(model) - b) / (abs(b) or 1) for q, sign, b in limits])

    with within("intervention"):
        result = section.minimise or section.maximise
        assert result is not None
        goal = None
        if section.minimise and is_keyword(result, "cost", study.model):
            refuse_keys(result, "The cost", "summary", "first", "until", "step", "at", "stratum")
        else:
            goal = build_quantity(study, result)
        plan = jaxepi.optimise(
            "cost" if goal is None else lambda *given: goal.of(acted_on(*given)),
            controls,
            budget=section.budget,
            constraint=constraint if limits else None,
            maximise=section.maximise is not None,
            over=fit,
            model=study.model if fit is None else None,
            draws=section.draws,
            confidence=section.confidence if fit else None,
            starts=section.starts,
            steps=section.steps,
            seed=section.seed,
        )

    outcomes = [{"result": "Cost", "without": 0.0, "with": plan.cost}]
    if goal is not None:
        outcomes.append({"result": goal.label, "without": plan.baseline, "with": plan.objective})
    for i, (quantity, sign, bound) in enumerate(limits):
        before, after = (
            bound + sign * (abs(bound) or 1) * plan.by_draw[key][:, i].mean()
            for key in ("baseline_constraint", "constraint")
        )
        label = f"{quantity.label} (at {'most' if sign > 0 else 'least'} {bound:.10g})"
        outcomes.append({"result": label, "without": before, "with": after})
    rows = [
        row | {key: study.shown(row[key]) for key in ("from", "until") if key in row}
        for row in plan.rows()
    ]
    return [
        Table.of("intervention", "The best controls", rows, figure=partial(plan.plot, study.model)),
        Table.of("intervention_results", "What they achieve", outcomes, _notes(section, plan, fit)),
    ]


def _control(study: Study, name: str, control: ControlSection) -> jaxepi.Control:
    model = study.model
    for parameter in control.parameters or [name]:
        if parameter not in model.parameters:
            advice = "" if control.parameters else " List what the control acts on in parameters."
            raise InputError(f"{unknown('parameter', parameter, model.parameters)}{advice}")
    for axis in control.by:
        if axis not in model.axes:
            raise unknown("axis", axis, model.axes, "by")
    if control.by != [axis for axis in model.axes if axis in control.by]:
        raise InputError(f"by must list its axes once each, in the order {list(model.axes)}.")
    if control.effect == "reduce" and np.max(control.upper) > 1:
        raise InputError("A reduction is a share, so upper is at most 1: write 0.5 for 50%.")
    # An axis that the control is not chosen by has length 1, so that it broadcasts.
    spare = tuple(i - len(model.axes) for i, a in enumerate(model.axes) if a not in control.by)
    shape = tuple(len(labels) if a in control.by else 1 for a, labels in model.axes.items())

    def expanded(value: Any) -> Any:
        whole = control.by and np.ndim(value) >= len(control.by)
        return np.expand_dims(value, spare) if whole else value

    return jaxepi.Control(
        expanded(control.lower),
        expanded(control.upper),
        times=None if control.times is None else study.times(control.times),
        shape=shape if control.by else (),
        price=expanded(control.price),
        baseline=0,
    )


def _apply(model: AbstractModel, name: str, control: ControlSection, value: Any) -> AbstractModel:
    key, effect = f"(control {name})", _EFFECTS[control.effect]

    def acted(parameter: str) -> Callable[[Any], Any]:
        return lambda p: effect(p[parameter], p[key])

    model = model.bind({key: value}, extra=True)
    return Scenario({each: acted(each) for each in control.parameters or [name]}).apply(model)


def _notes(section: InterventionSection, plan: Plan, fit: "jaxepi.Fit | None") -> list[str]:
    notes = ["The controls are for the study's values, with no allowance for uncertainty."]
    if fit is not None:
        count = len(plan.by_draw["objective"])
        notes = [f"Results are means over {count} draws from the posterior."]
        if section.constraints:
            met = (plan.by_draw["constraint"] <= 0).all(1).sum()
            notes.append(f"The constraints are met in {met} of them.")
    if plan.shadow_price:
        notes.append(f"One more unit of budget would gain about {plan.shadow_price:.3g}.")
    if not plan.converged:
        notes.append("The search did not converge: allow more steps, or use fewer periods.")
    return notes
