"""The HIV behaviour model for South Africans aged 15-49, started from the figures for 1990."""

import jaxepi as je


def start(p):
    infected = p.population_1990 * p.prevalence_1990
    return {
        "S": p.population_1990 - infected,
        "I1": p.alpha1 * infected,
        "I2": p.alpha2 * infected,
        "I3": p.alpha3 * infected,
    }


paper = je.models.hiv_behaviour("partial")
RHO1, RHO2 = (float(paper.parameters[name]) for name in ("rho1", "rho2"))

model = paper.replace(
    parameters={
        "population_1990": 17.5e6,
        "prevalence_1990": 0.01,
        "mu": 0.004,
        "progression": 1.0,
        "rho1": lambda p: RHO1 * p.progression,
        "rho2": lambda p: RHO2 * p.progression,
        "gamma1": 0.08,
        "gamma2": 0.025,
        "change": 0.05,
        "relapse": 0.1,
        **dict.fromkeys(["gamma3", "gamma5", "gamma7"], lambda p: p.change),
        **dict.fromkeys(["gamma4", "gamma6", "gamma8"], lambda p: p.relapse),
        "correlation": 0.8,
    },
    initial=start,
    descriptions={
        "population_1990": "People aged 15–49 in January 1990",
        "prevalence_1990": "Share of them with HIV",
        "progression": "Progression to AIDS, as a multiple of the paper's",
        "change": "Behaviour change among the infected, per year",
        "relapse": "Relapse among the infected, per year",
        "correlation": "Correlation of a series' errors, a year apart",
    },
)
