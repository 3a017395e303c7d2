"""A log-likelihood's gradient through an ODE, beside `diffeqsolve` written by hand, on one core.

The model is the SEIR of Grinsztajn, Semenova, Margossian and Riou, "Bayesian workflow for disease
transmission modeling in Stan", with 131 daily counts drawn from it. Every program is compiled
under jaxepi's compiler options, and they take turns so that all meet the same load.
"""

import os
import time

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import jaxepi as je  # noqa: I001  (first, so that its compiler options hold for the peer too)
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

N, DAYS = 8_570_000, np.arange(1.0, 133)
POINT = {"beta": 1.5, "gamma": 0.6, "a": 0.4, "eta": 0.25, "nu": 2.0, "xi": 1.0}
POINT |= {"i0": 0.5, "e0": 0.5, "rho": 0.03, "dispersion": 0.15}


def transmission(t, beta, eta, nu, xi):
    return beta * (eta + (1 - eta) / (1 + jnp.exp(xi * (t - 42 - nu))))


MODEL = je.Model(
    ["S", "E", "I", "R"],
    POINT,
    lambda p: {"S": N - p.e0 - p.i0, "E": p.e0, "I": p.i0},
    {
        "infection": je.Infection(
            "S", "E", lambda t, x, p: transmission(t, p.beta, p.eta, p.nu, p.xi) * x.I / N
        ),
        "onset": je.Flow("E", "I", lambda t, x, p: p.a),
        "recovery": je.Flow("I", "R", lambda t, x, p: p.gamma),
    },
)


def reports(onsets, rho, dispersion):
    return dist.NegativeBinomial2(rho * onsets, 1 / dispersion)


def by_hand(p, cases, tolerance=1e-7):
    def field(t, y, _):
        S, E, I, _ = y
        infection = transmission(t, p["beta"], p["eta"], p["nu"], p["xi"]) * S * I / N
        onset, recovery = p["a"] * E, p["gamma"] * I
        return jnp.stack([-infection, infection - onset, onset - recovery, recovery])

    path = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        0.0,
        DAYS[-1],
        None,
        jnp.stack([N - p["e0"] - p["i0"], p["e0"], p["i0"], 0.0]),
        saveat=diffrax.SaveAt(ts=DAYS),
        stepsize_controller=diffrax.PIDController(tolerance, tolerance),
        adjoint=diffrax.RecursiveCheckpointAdjoint(256),
    ).ys
    onsets = jnp.diff(path[:, 2] + path[:, 3])
    return reports(onsets, p["rho"], p["dispersion"]).log_prob(cases).sum()


def by_jaxepi(method, cases):
    seen = je.Observed(
        "onset", DAYS[1:], cases, lambda mean, p: reports(mean, p.rho, p.dispersion), window=1
    )
    return lambda p: je.log_likelihood(MODEL, seen, p, method=method, throw=False)


def main():
    jax.config.update("jax_enable_compilation_cache", False)
    onsets = je.simulate(MODEL, [0, *DAYS], record="onset")["onset"][2:]
    cases = np.asarray(reports(onsets, 0.03, 0.15).sample(jax.random.key(0)), float)
    point = jax.tree.map(jnp.asarray, POINT)
    exact = jax.jit(jax.grad(lambda p: by_hand(p, cases, 1e-12)))(point)
    programs = {
        "diffeqsolve": lambda p: by_hand(p, cases),
        "ODE()": by_jaxepi(je.ODE(), cases),
    }
    compiled, facts = {}, {}
    for name, program in programs.items():
        began = time.process_time()
        lowered = jax.jit(jax.value_and_grad(program)).lower(point)
        compiled[name] = lowered.compile()
        seconds, found = time.process_time() - began, compiled[name](point)[1]
        error = max(abs(found[k] / exact[k] - 1) for k in exact)
        facts[name] = f"{seconds:11.1f}{error:9.0e}{'callback' in lowered.as_text()!s:>15}"
    timings = {name: [] for name in programs}
    for _ in range(30):
        for name, program in compiled.items():
            began = time.process_time()
            for _ in range(30):
                jax.block_until_ready(program(point))
            timings[name].append((time.process_time() - began) / 30)
    print(f"JAX {jax.__version__:18} gradient µs  speed-up  compile s    error  host callback")
    for name, seconds in timings.items():
        ratio = np.median(np.divide(timings["diffeqsolve"], seconds))
        print(f"{name:22}{1e6 * np.median(seconds):12.0f}{ratio:10.2f}{facts[name]}")


if __name__ == "__main__":
    main()
