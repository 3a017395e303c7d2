"""The tuberculosis model, resized from the paper's region to the adults of Russia."""

import jax.numpy as jnp

import jaxepi as je

YEAR = 365.25  # The model's step is a day; the fitted rates are per year.
PAPER = je.models.tb_immigration().parameters
REGION = 611_950  # The paper's adults at the start.


def arrivals(p):
    """Children who come of age in a day: as many as replace the adults who die."""
    return p.adults * (1 - p.rho_S)


def visits(name):
    """A chance of visiting one place, which is smaller in a larger population."""
    return lambda p: PAPER[name] * REGION / p.adults * p.transmission


def detection(name):
    return lambda p: PAPER[name] * p.detection * (1 - p.pandemic * p.disruption)


def course(p):
    """The days that a new case survives in each ill cohort, and its chance of being notified."""
    seen_D, seen_B = PAPER["p_D_D0"] * p.detection, PAPER["p_B_B0"] * p.detection
    out_D = 1 / p.rho_D - 1 + p.p_D_L + p.p_D_B + seen_D
    out_B = 1 / p.rho_B - 1 + p.p_B_D + seen_B
    out_D0 = 1 / p.rho_D0 - 1 + p.p_D0_L + p.p_D0_B0
    out_B0 = 1 / p.rho_B0 - 1 + p.p_B0_D0
    D = 1 / (out_D - p.p_B_D * p.p_D_B / out_B)
    B = D * p.p_D_B / out_B
    B0 = (B * seen_B + D * seen_D * p.p_D0_B0 / out_D0) / (out_B0 - p.p_B0_D0 * p.p_D0_B0 / out_D0)
    D0 = (D * seen_D + B0 * p.p_B0_D0) / out_D0
    return {"D": D, "B": B, "D0": D0, "B0": B0}, D * seen_D + B * seen_B


def activation(p):
    """The yearly rate of activation that gives `notified_2000`.

    The data fix that number sharply. Fitting activation in its place would leave the sampler on a
    thin, curved ridge.
    """
    days, notified = course(p)
    places = p.r_B * (days["B"] + p.gamma_B0 * days["B0"])
    fast = (1 - p.latent_2000) * p.lambda_S * p.delta_S * p.p_S_D
    at_risk = p.adults * (fast + p.latent_2000 * p.lambda_L * p.delta_L)
    # Each case causes `places * at_risk` more without a latent stage. The floor keeps a prior's
    # extreme draws, at which there is no steady level, positive.
    from_latent = jnp.maximum(1 - places * at_risk, 0.05)
    return p.notified_2000 / notified * from_latent / (p.adults * p.latent_2000)


def start(p):
    """The four ill cohorts at the levels that a steady flow of new illness would keep them."""
    days, notified = course(p)
    ill = {n: p.notified_2000 / YEAR / notified * d / p[f"rho_{n}"] for n, d in days.items()}
    return {"S": p.adults * (1 - p.latent_2000), "L": p.adults * p.latent_2000, **ill}


def build(tau=5840):
    """The model with a childhood of so many days."""
    return je.models.tb_immigration(experiment=1, tau=tau).replace(
        name="Tuberculosis in Russia",
        parameters={
            "adults": 120e6,
            "latent_2000": 0.3,
            "notified_2000": 130_000,
            "activation_2000": activation,
            "decline": 0.05,
            "years_of_decline": 0.0,
            "transmission": 1.0,
            "detection": 1.0,
            "pandemic": 0.0,
            "disruption": 0.2,
            "theta_L": lambda p: (
                p.activation_2000 / YEAR * jnp.exp(-p.decline * p.years_of_decline)
            ),
            **{name: visits(name) for name in ("lambda_S", "lambda_L", "lambda_j")},
            **{name: detection(name) for name in ("p_D_D0", "p_B_B0")},
            "phi_N": lambda p: arrivals(p) / p.sigma,
            "f_S": arrivals,
            "f_L": 0,
        },
        initial=start,
    )


# At Russia's level of illness the paper's rates infect under 0.1% of children. With steady births,
# following each day's cohort for 16 years then changes nothing else, and makes gradients slow.
model = build(tau=1)
