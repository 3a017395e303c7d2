"""Figures 4 to 10 of Sani, Kroese and Pollett."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import norm

from jaxepi._analysis import bifurcation, r0
from jaxepi._declaration import Model
from jaxepi._engines.simulate import simulate
from jaxepi._reproduce.results import Chart, Curve, Panel

_SEXES = {"F": "females", "M": "males"}
_SHOWN = 200  # years of a path


def threshold(model: Model, years: np.ndarray) -> Chart:
    """Figure 4."""
    betas = np.linspace(0.01, 0.6, 60)
    diagram, people = bifurcation(model, "beta", betas), float(model.parameters["N"])
    stable = np.asarray(diagram.disease_free.stable)
    branches = [
        Curve(betas, diagram.endemic.state["IF"] / people, "Endemic", 1),
        Curve(betas, np.where(stable, 0, np.nan), "Disease-free, stable"),
        Curve(betas, np.where(stable, np.nan, 0), "Disease-free, unstable", 0, "dashed"),
    ]
    panels = [Panel("Equilibria", "β", "Infected females, share of N", branches)]
    paths = {beta: simulate(model, years, params={"beta": beta}) for beta in (0.5, 0.1, 0.05)}
    labels = {beta: f"β = {beta}, R0 = {float(r0(model, {'beta': beta})):.2g}" for beta in paths}
    shown = (years > 0) & (years <= 100)
    for sex, word in _SEXES.items():
        curves = [
            Curve(years[shown], path[f"I{sex}"][shown] / people, labels[beta], i)
            for i, (beta, path) in enumerate(paths.items())
        ]
        panels.append(Panel(f"Infected {word}", "Years", "Share of N", curves, log=True))
    return Chart("figure-4", "Figure 4: the threshold in the closed population", panels)


@dataclass(frozen=True)
class Experiment:
    """Exact paths in one population or patch, with their deterministic and diffusion limits."""

    years: np.ndarray
    at_equilibrium: np.ndarray  # which years count as equilibrium
    paths: dict[str, np.ndarray]  # (run, time)
    limit: dict[str, np.ndarray]
    mean: dict[str, float]
    covariance: np.ndarray  # over the names of `mean`

    def _pair(self, sex: str) -> tuple[list[str], np.ndarray, np.ndarray]:
        names = [f"S{sex}", f"I{sex}"]
        own = [list(self.mean).index(name) for name in names]
        return names, np.array([self.mean[n] for n in names]), self.covariance[np.ix_(own, own)]

    def _plane(self, title: str, sex: str, curves: list[Curve]) -> Panel:
        return Panel(title, f"Susceptible {_SEXES[sex]}", f"Infected {_SEXES[sex]}", curves)

    def series(self, sex: str) -> Panel:
        """The infected through time."""
        name, shown = f"I{sex}", self.years <= _SHOWN
        curves = [
            Curve(self.years[shown], self.paths[name][0, shown], "One exact path", 0, "thin"),
            Curve(self.years[shown], self.limit[name][shown], "Deterministic", 1, "dashed"),
        ]
        return Panel("Through time", "Years", f"Infected {_SEXES[sex]}", curves)

    def phase(self, sex: str, *, near: bool = False) -> Panel:
        """The infected against the susceptible, all the way or near the equilibrium."""
        names, mean, covariance = self._pair(sex)

        def curve(values: list[np.ndarray], *style: Any) -> Curve:
            far = np.abs(np.transpose(values) - mean) > 6 * np.sqrt(np.diag(covariance))
            x, y = np.where(near & far.any(1), np.nan, values)
            return Curve(x, y, *style)

        curves = [
            curve([self.paths[name][0] for name in names], "One exact path", 0, "thin"),
            curve([self.limit[name] for name in names], "Deterministic", 1, "dashed"),
        ]
        return self._plane("Near the equilibrium" if near else "In the plane", sex, curves)

    def histogram(self, sex: str) -> Panel:
        """The infected at equilibrium, against the normal distribution of the diffusion limit."""
        names, mean, covariance = self._pair(sex)
        sd, sample = np.sqrt(covariance[1, 1]), self.paths[names[1]][:, self.at_equilibrium]
        density, edges = np.histogram(sample, bins="sturges", density=True)
        grid = mean[1] + sd * np.linspace(-4, 4, 161)
        curves = [
            Curve((edges[1:] + edges[:-1]) / 2, density, "Exact paths", 0, "bars"),
            Curve(grid, norm.pdf(grid, mean[1], sd), "Diffusion limit", 1),
        ]
        return Panel("At equilibrium", f"Infected {_SEXES[sex]}", "Density", curves)

    def contours(self, sex: str) -> list[Panel]:
        """The joint normal distribution by its contours, alone and over a path."""
        names, mean, covariance = self._pair(sex)
        angle, curves = np.linspace(0, 2 * np.pi, 121), []
        circle = np.linalg.cholesky(covariance) @ [np.cos(angle), np.sin(angle)]
        for colour, level in enumerate((0.5, 0.9, 0.99), 1):
            x, y = mean[:, None] + np.sqrt(-2 * np.log1p(-level)) * circle
            curves.append(Curve(x, y, f"{level:.0%}", colour))
        x, y = (self.paths[name][0, self.at_equilibrium] for name in names)
        return [
            self._plane("Contours of the diffusion limit", sex, curves),
            self._plane("With one exact path", sex, [Curve(x, y, None, 0, "thin"), *curves]),
        ]


def figures(closed: Experiment, open_: Experiment, patch: Experiment) -> list[Chart]:
    """Figures 5 to 10."""
    panels = {
        "closed population": [closed.series("M"), closed.phase("M"), closed.phase("M", near=True)],
        "distributions in the closed population": [closed.histogram(sex) for sex in _SEXES],
        "diffusion limit, closed population": closed.contours("M"),
        "open population": [open_.series("F"), open_.phase("F"), open_.phase("F", near=True)],
        "diffusion limit, open population": open_.contours("F"),
        "first of ten closed patches": [
            patch.phase("F"),
            patch.phase("F", near=True),
            patch.histogram("F"),
        ],
    }
    return [
        Chart(f"figure-{number}", f"Figure {number}: {title}", each)
        for number, (title, each) in enumerate(panels.items(), 5)
    ]
