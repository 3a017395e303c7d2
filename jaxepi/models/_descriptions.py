"""The words for the built-in models' parameters, compartments and outputs, with their units."""

from typing import TypeVar

from jaxepi._declaration import AbstractModel
from jaxepi._declaration.values import Frozen

M = TypeVar("M", bound=AbstractModel)


def described(model: M, words: dict[str, str]) -> M:
    """The model with those of the words that it has a use for."""
    names = (*model.parameters, *model.recordable)
    return model._with(descriptions=Frozen({n: words[n] for n in names if n in words}))


TEXTBOOK = {
    "S": "Susceptible people",
    "E": "Exposed people, not yet infectious",
    "I": "Infectious people",
    "R": "Recovered people",
    "beta": "Transmission rate, a day",
    "sigma": "Rate of becoming infectious, a day",
    "gamma": "Recovery rate, a day",
    "prevalence": "Share of people who are infectious",
}

_CLASSES = {"S": "susceptible people", "I1": "slow progressors"}
_CLASSES |= {"I2": "non-progressors", "I3": "fast progressors"}
BEHAVIOUR = {
    **{name: text.capitalize() for name, text in _CLASSES.items()},
    **{f"{c}b": f"{text.capitalize()} who have changed behaviour" for c, text in _CLASSES.items()},
    "A": "People with AIDS",
    "B": "Recruits, people a year",
    "mu": "Natural mortality, a year",
    "tau": "Mortality from AIDS, a year",
    "rho1": "Rate at which slow progressors develop AIDS, a year",
    "rho2": "Rate at which fast progressors develop AIDS, a year",
    "beta": "Effective contact rate, a year",
    **{f"alpha{i}": f"Share of new infections that are {_CLASSES[f'I{i}']}" for i in (1, 2, 3)},
    **{
        f"sigma{i}": f"Infectiousness of {name}, relative to fast progressors"
        for i, name in enumerate(("I3b", "I2", "I2b", "I1", "I1b"), 1)
    },
    **{
        f"gamma{2 * i + j}": f"Rate at which {text} {change}, a year"
        for i, text in enumerate(_CLASSES.values())
        for j, change in enumerate(("change behaviour", "relapse"), 1)
    },
    "population": "Everyone, people",
    "with_hiv": "People with HIV",
    "prevalence": "Share of people with HIV",
    "incidence": "New infections, people a year",
}

STAGES = {
    "S": "Uninfected people",
    "I": "People with HIV who are not on treatment",
    "T": "People on treatment",
    "transmission_rate": "Infections by one untreated person among the uninfected, a year",
    "treated_infectiousness": "Infectiousness on treatment, relative to that without",
    "stage_at_infection": "Share of new infections that begin in each stage",
    "progression_rate": "Rate of moving on from each of the first three stages, a year",
    "hiv_mortality": "Mortality from HIV without treatment, a year",
    "pace": "Factor on progression and on mortality from HIV without treatment",
    "stay": "Mean wait for the next stage, years",
    "coverage": "Share of people with HIV who should be on treatment",
    "priority": "Relative rate of starting treatment",
    "catch_up": "Rate at which the number on treatment closes on its coverage, a year",
    "fastest_start": "Limit to the rate of starting treatment, a year",
    "treated_mortality": "Mortality from HIV on treatment, a year",
    "entry_rate": "People who turn 15 in a year, for each person aged 15-49",
    "exit_rate": "People who turn 50 in a year, for each person aged 15-49",
    "exit_factor": "Rate at which people with HIV turn 50, relative to the uninfected",
    "mortality": "Mortality from other causes, a year",
    "population": "People aged 15-49: at the start, and to scale the counts to",
    "start_prevalence": "Share of people with HIV at the start",
    "start_stages": "Share of the untreated in each stage at the start, before the tilt",
    "start_tilt": "Log of the factor by which each later stage gains at the start",
    "entry": "People who turn 15",
    "infection": "People infected",
    "progression": "People who move on to the next stage",
    "treatment": "People who start treatment",
    "interruption": "People who stop treatment",
    "hiv_death_I": "Deaths from HIV without treatment",
    "hiv_death_T": "Deaths from HIV on treatment",
    "prevalence": "Share of people with HIV",
    "incidence": "New infections for each uninfected person, a year",
    "on_treatment": "Share of people with HIV who are on treatment",
    "new_infections": "New infections, people a year",
    "hiv_deaths": "Deaths from HIV, people a year",
}

TWO_SEX = {
    "SF": "Susceptible females",
    "IF": "Infected females",
    "SM": "Susceptible males",
    "IM": "Infected males",
    "A": "People with AIDS",
    "beta": "Transmission rate, a year",
    "beta_F": "Rate at which males infect females, a year",
    "beta_M": "Rate at which females infect males, a year",
    "mu": "Rate of leaving the sexually active population, a year",
    "gamma": "Rate of progression to AIDS, a year",
    "delta": "Mortality from AIDS, a year",
    "alpha": "Share of recruits who are female",
    "N": "Size of the population, people",
    "B": "Recruits of each sex, people a year",
    "U": "People who leave a patch in a year",
    "rho": "Share of those who leave a patch (row) who go to another (column)",
    "seeded": "Infected males at the start",
    "prevalence": "Share of sexually active people who are infected",
}

_TOTALS = {
    "S": "Susceptible people",
    "I": "Infected people",
    "susceptible": "Susceptible people, in all groups",
    "infected": "Infected people, in all groups",
    "prevalence": "Share of people who are infected",
}
_STATUS = {"S": "susceptible", "I": "infected"}
REGIONS = {
    **_TOTALS,
    "inflow": "New susceptible people, a year",
    "beta": "Rate at which one infected person (column) infects one susceptible (row), a year",
    **{f"change_{c}": f"Rate at which the {a} change group, a year" for c, a in _STATUS.items()},
    **{f"migration_{c}": f"Rate at which the {a} migrate, a year" for c, a in _STATUS.items()},
    **{f"mortality_{c}": f"Mortality of the {a}, a year" for c, a in _STATUS.items()},
}

RISK_GROUPS = {
    **_TOTALS,
    "rho": "Chance that a susceptible person survives a day",
    "gamma": "Chance that an infected person survives a day",
    "f": "Mean number of new susceptible people, a day",
    "p": "Chance that a susceptible person moves from one group (row) to another in a day",
    "q": "Chance that an infected person moves from one group (row) to another in a day",
    "r": "Chance that one infected person (column) infects one susceptible (row) in a day",
}

_COHORTS = {
    "S": "uninfected adults",
    "L": "adults with latent infection",
    "D": "undetected cases without bacterial excretion",
    "B": "undetected cases with bacterial excretion",
    "D0": "detected cases without bacterial excretion",
    "B0": "detected cases with bacterial excretion",
}
TUBERCULOSIS = {
    **{name: text.capitalize() for name, text in _COHORTS.items()},
    **{f"rho_{c}": f"Chance of surviving a day, for {text}" for c, text in _COHORTS.items()},
    **{
        f"phi_{c}": f"Mean number of {text} in a pulse of immigrants"
        for c, text in _COHORTS.items()
    },
    **{
        f"p_{a}_{b}": f"Chance of moving from {a} to {b} in a day"
        for a in _COHORTS
        for b in _COHORTS
    },
    **{
        f"lambda_{c}": f"Chance of visiting a given place in a day, for {_COHORTS[c]}" for c in "SL"
    },
    **{f"delta_{c}": f"Chance of infection on a visit, for {_COHORTS[c]}" for c in "SL"},
    "p_S_D": "Share of the newly infected who fall ill at once",
    "r_B": "Places that one person in B visits in a day",
    "gamma_B0": "Places that one person in B0 visits, relative to one in B",
    "age_bands": "Last day of age of each band of children but the oldest",
    "lambda_j": "Chance of visiting a given place in a day, for children",
    "delta_j": "Chance of infection on a visit, for children",
    "theta_L": "Chance of spontaneous activation in a day",
    "phi_N": "Mean number of births, a day",
    "sigma": "Chance that a child grows up in the region",
    "f_S": "Uninfected children born before the start who come of age, a day",
    "f_L": "Infected children born before the start who come of age, a day",
    "m_v": "Mean gap between pulses of immigrants, days",
    "pulses": "Days of the pulses of immigrants",
    "well": "Adults who are not ill",
    "undetected": "Undetected cases",
    "detected": "Detected cases",
    "population": "All adults",
}
