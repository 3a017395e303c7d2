"""The staged HIV model for South Africa, with the logistic trend in transmission of UNAIDS' EPP."""

import jax

import jaxepi as je


def transmission_rate(p):
    """Its logarithm moves from an early level to a late one, and then drifts."""
    passed = jax.nn.sigmoid(p.speed * (p.year - p.midpoint))
    return p.early_rate * (p.late_rate / p.early_rate) ** passed * p.drift


model = je.models.hiv_stages().replace(
    parameters={
        "year": je.Interpolated([1990, 2100], [1990, 2100]),
        "early_rate": 0.35,
        "late_rate": 0.09,
        "speed": 0.2,
        "midpoint": 1993.0,
        "drift": 1.0,
        "transmission_rate": transmission_rate,
        "antenatal_bias": 0.15,
    },
    descriptions={
        "year": "The time, in years",
        "early_rate": "Transmission before its fall, per year",
        "late_rate": "Transmission after its fall, per year",
        "speed": "The speed of that fall, per year",
        "midpoint": "The year in which half of that fall has happened",
        "drift": "The factor by which transmission departs from its trend",
        "antenatal_bias": "How far the probit of antenatal prevalence lies above the population's",
    },
)
