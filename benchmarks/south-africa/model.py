"""The HIV behaviour model for South Africans aged 15-49, started from the figures for 1990."""

import jaxepi as je


def change(p):
    """The rate at which infected people change behaviour, which rises with treatment coverage."""
    return p.change_untreated + p.change_treated * p.coverage


def start(p):
    infected = p.population_1990 * p.prevalence_1990
    return {
        "S": p.population_1990 - infected,
        "I1": p.alpha1 * infected,
        "I2": p.alpha2 * infected,
        "I3": p.alpha3 * infected,
    }


model = je.models.hiv_behaviour("partial").replace(
    parameters={
        "population_1990": 17.5e6,
        "prevalence_1990": 0.01,
        "coverage": 0.0,
        "change_untreated": 0.05,
        "change_treated": 0.2,
        "relapse": 0.1,
        **dict.fromkeys(["gamma3", "gamma5", "gamma7"], change),
        **dict.fromkeys(["gamma4", "gamma6", "gamma8"], lambda p: p.relapse),
    },
    initial=start,
)
