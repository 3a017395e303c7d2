"""Musa, Willie and Parumasur: the thresholds and equilibria, and Figures 2 to 6 in kind."""

import numpy as np

from jaxepi._analysis import equilibrium, r0
from jaxepi._declaration import Model
from jaxepi._engines.deterministic.ode import ODE
from jaxepi._engines.simulate import simulate
from jaxepi._numerics.types import Params
from jaxepi._reproduce.results import Chart, Curve, Findings, Panel, Progress, Table
from jaxepi._reproduce.verdicts import claim, exact, unprinted
from jaxepi.models._behaviour import hiv_behaviour

TITLE = 'Musa, Willie and Parumasur, "Behavior change a virus-resistant HIV-1 mathematical model"'

_YEARS = np.arange(121) / 4
_NO_CHANGE = {f"gamma{i}": 0.0 for i in range(1, 9)}
_RATES = (0.05, 0.35, 0.65, 0.95)


def _run(model: Model, params: Params | None = None) -> dict[str, np.ndarray]:
    out = simulate(model, _YEARS, ODE(rtol=1e-11), params=params)
    return {name: np.asarray(out[name]) for name in out}


def _printed_r0(model: Model) -> float:
    """Formula (5.1) with its misprints. Under total abstinence it is (4.12)."""
    p = model.at(0.0)
    g = [0, *(p[f"gamma{i}"] for i in range(1, 9))]
    K = [each + p.mu for each in g]
    K[3], K[7] = K[3] + p.rho1, K[7] + p.rho2
    slow = p.alpha1 * (p.sigma4 * K[4] + p.sigma5 * g[3]) / (K[3] * K[4] - g[3] * g[4])
    resistant = p.alpha2 * (p.sigma2 * K[6] + p.sigma3 * K[5]) / (K[5] * K[6] - g[5] * g[6])
    fast = p.alpha3 * (K[8] + g[7] * p.sigma1) / (K[7] * K[8] - g[7] * g[8])
    return float(p.beta * p.mu / K[1] * (slow + resistant + fast))


def _thresholds(partial: Model, total: Model) -> Table:
    cases = {
        "Partial abstinence (5.1)": partial,
        "Total abstinence (4.12)": total,
        "No change of behaviour (5.1)": partial.bind(_NO_CHANGE),
    }
    rows = [exact(name, f"{_printed_r0(each):.5f}", r0(each), 9) for name, each in cases.items()]
    stable = bool(equilibrium(partial, kind="disease_free").stable)
    found = "stable" if stable else "unstable"
    rows.append(claim("Disease-free state, by Lemma 2 and (5.1)", "stable", found, stable))
    return Table(
        "R0",
        rows,
        "The paper prints formulas, not numbers, and no values for gamma1 to gamma8. Its formulas "
        "are evaluated here with the odd ones at 0.3 and the even ones at 0.1 (0 under total "
        "abstinence). (5.1) has K5 for gamma5, and the susceptible share of total abstinence.",
    )


def _equilibria(model: Model) -> Table:
    p, free = model.at(0.0), equilibrium(model, kind="disease_free").state
    endemic = equilibrium(model).state
    K1, K2 = p.gamma1 + p.mu, p.gamma2 + p.mu
    force = model.output("incidence", 0.0, endemic, p) / endemic["S"]
    divisor = K2 * ((p.mu + force) * force + K1) - p.gamma1 * p.gamma2
    people = sum(endemic[name] for name in model.compartments)
    rows = [
        exact("Disease-free S (4.11)", f"{p.B / K1:.2f}", free["S"], 2),
        exact("Disease-free Sb (4.11)", f"{p.gamma1 * p.B / (p.mu * K1):.2f}", free["Sb"], 2),
        exact("Endemic S (5.4)", f"{p.B * K2 / divisor:.2f}", endemic["S"], 2),
        exact("Endemic Sb (5.4)", f"{p.B * p.gamma1 / divisor:.2f}", endemic["Sb"], 2),
        *(unprinted(f"Endemic {name}", endemic[name], 2) for name in model.infected),
        exact("Endemic N (5.4)", f"{p.B - p.tau * endemic['A']:.2f}", people, 2),
    ]
    return Table(
        "Equilibria under partial abstinence",
        rows,
        "The printed formulas are evaluated at the computed force of infection, and N at the "
        "computed A. (4.11) leaves out relapse; in (5.4), f1 is misprinted and N lacks 1/mu.",
    )


def _varying_rates(model: Model, figure: int, name: str, odd: int) -> tuple[Chart, bool]:
    """A figure of one class and its changed twin, and whether they move as the paper says."""
    panels, as_said = [], True
    for index, sign in ((odd, -1), (odd + 1, 1)):
        runs = [_run(model, {f"gamma{index}": rate}) for rate in _RATES]
        as_said &= bool((sign * np.diff([run[name][-1] for run in runs]) > 0).all())
        for each in (name, f"{name}b"):
            curves = [
                Curve(_YEARS, run[each], f"γ{index} = {rate}", i)
                for i, (rate, run) in enumerate(zip(_RATES, runs, strict=True))
            ]
            panels.append(Panel(f"{each} as γ{index} varies", "Years", "People", curves))
    title = f"Figure {figure}: change of behaviour (γ{odd}) and relapse (γ{odd + 1}) in {name}"
    return Chart(f"figure-{figure}", title, panels), as_said


def recompute(seed: int, progress: Progress) -> Findings:
    """The paper's results; nothing in it is random."""
    partial, total = hiv_behaviour("partial"), hiv_behaviour("total")
    progress("Thresholds and equilibria")
    tables = [_thresholds(partial, total), _equilibria(partial)]

    progress("Trajectories")
    unchanged, panels, claims = _run(partial, _NO_CHANGE)["with_hiv"], [], []
    for kind, model in (("total", total), ("partial", partial)):
        changed = _run(model)["with_hiv"]
        curves = [Curve(_YEARS, unchanged, "No change", 1), Curve(_YEARS, changed, "Change")]
        title = f"{kind.capitalize()} abstinence, R0 = {float(r0(model)):.2f}"
        panels.append(Panel(title, "Years", "People with HIV", curves))
        gain = changed[-1] / unchanged[-1] - 1
        found = f"{abs(gain):.0%} {'more' if gain > 0 else 'fewer'}"
        fewer = (changed[1:] < unchanged[1:]).all()
        claims.append(claim(f"Figure 2: infected under {kind} abstinence", "fewer", found, fewer))
    charts = [Chart("figure-2", "Figure 2: with and without change of behaviour", panels)]
    for figure, name in enumerate(("S", "I1", "I2", "I3"), 3):
        chart, as_said = _varying_rates(partial, figure, name, odd=2 * figure - 5)
        charts.append(chart)
        quantity = f"Figure {figure}: {name} falls with change, rises with relapse"
        claims.append(claim(quantity, "yes", "yes" if as_said else "no", as_said))
    note = (
        "At 30 years. Without the paper's gammas, its figures can be matched in kind only. The "
        "changed classes do not progress to AIDS, so change can leave more people living with HIV."
    )
    run, tenth = _run(partial), np.flatnonzero(_YEARS == 10)[0]
    state = [unprinted(name, run[name][tenth], 1) for name in partial.compartments]
    tables += [Table("State after 10 years of partial abstinence", state)]
    return [*tables, Table("Figures 2 to 6", claims, note)], charts
