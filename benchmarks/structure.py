"""An SEIR by age, strain and region, beside diffrax written by hand, on one core.

It has 16 ages, 2 strains and 10 or 100 regions, with contacts by age and by region, an Erlang
latency, ageing and births. The value is the weekly onsets over 20 weeks. The gradient
is of their sum of squares, in the transmission rates, the recovery rate and both contact matrices.

diffrax usually controls the root mean square of the errors, with atol = rtol. jaxepi controls the
error of every state however small, so the peer is also run in that way. All are compiled under
jaxepi's compiler options, and they take turns so that all meet the same load.
"""

import os
import sys
import time

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import jaxepi as je  # noqa: I001  (first, so that its compiler options hold for the peer too)
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix

AGES, WEEKS = 16, np.arange(0.0, 141, 7)
WIDTHS = np.r_[np.full(AGES - 1, 5.0), 10] * 365


def inputs(regions):
    rng = np.random.default_rng(0)
    travel = 0.9 * np.eye(regions) + 0.1 * rng.dirichlet(np.ones(regions), regions)
    contacts = rng.dirichlet(np.full(AGES, 2.0), AGES)
    seeded = np.zeros((AGES, 2, regions))
    seeded[5, :, 0] = 10
    start = {"S": rng.uniform(2e4, 6e4, (AGES, regions)), "I": seeded}
    return {
        "beta": np.array([0.4, 0.5]),
        "gamma": 0.2,
        "contacts": contacts,
        "travel": travel,
    }, start


def by_jaxepi(p, start):
    infected, well = ["age", "strain", "region"], ["age", "region"]
    mixing = {"age": "contacts", "region": "travel"}
    model = je.Model(
        {"S": well, "E": infected, "I": infected, "R": well},
        {**p, "beta": je.By("strain", p["beta"])},
        start,
        {
            "infection": je.Transmission("S", "E", "beta", infectious=["I"], contacts=mixing),
            "onset": je.Flow("E", "I", 1 / 3, stages=2),
            "recovery": je.Flow("I", "R", "gamma"),
            "waning": je.Flow("R", "S", 1 / 365),
            "ageing": je.Ageing("age", WIDTHS),
            "birth": je.Inflow("S", 20.0, into={"age": 0}),
        },
        axes={"age": AGES, "strain": 2, "region": start["S"].shape[1]},
    )
    return lambda p: je.simulate(model, WEEKS, params=p, record="onset", throw=False)["onset"][1:]


def by_hand(start, rtol, atol, norm=optimistix.rms_norm):
    def aged(X):
        leaving = X / WIDTHS.reshape(-1, *[1] * (X.ndim - 1))
        return jnp.concatenate([jnp.zeros_like(X[:1]), leaving[:-1]]) - leaving

    def field(t, y, p):
        S, E1, E2, I, R, _ = y
        shares = I / (S + (E1 + E2 + I).sum(1) + R)[:, None]
        force = jnp.einsum("ab,bsq,rq->asr", p["contacts"], shares, p["travel"])
        new, on1, on2 = S[:, None] * p["beta"][:, None] * force, 2 / 3 * E1, 2 / 3 * E2
        return (
            (R / 365 - new.sum(1) + aged(S)).at[0].add(20),
            new - on1 + aged(E1),
            on1 - on2 + aged(E2),
            on2 - p["gamma"] * I + aged(I),
            p["gamma"] * I.sum(1) - R / 365 + aged(R),
            on2,
        )

    def value(p):
        S, I = (jnp.asarray(start[name]) for name in "SI")
        onsets = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Tsit5(),
            0.0,
            WEEKS[-1],
            None,
            (S, 0 * I, 0 * I, I, 0 * S, 0 * I),
            p,
            saveat=diffrax.SaveAt(ts=WEEKS, fn=lambda t, y, p: y[-1]),
            stepsize_controller=diffrax.PIDController(rtol, atol, norm=norm),
            adjoint=diffrax.RecursiveCheckpointAdjoint(256),
        ).ys
        return jnp.diff(onsets, axis=0)

    return value


def compare(regions, kind):
    point, start = inputs(regions)
    point = jax.tree.map(jnp.asarray, point)
    programs = {
        "diffrax, as usual": by_hand(start, 1e-7, 1e-7),
        "diffrax, every state": by_hand(start, 1e-7, 1e-14, optimistix.max_norm),
        "jaxepi": by_jaxepi(point, start),
    }

    def work(onsets):
        return onsets if kind == "value" else jax.grad(lambda p: (onsets(p) ** 2).sum())

    compiled, compiling, running = {}, {}, {name: [] for name in programs}
    for name, program in programs.items():
        began = time.process_time()
        compiled[name] = jax.jit(work(program)).lower(point).compile()
        compiling[name] = time.process_time() - began
    for _ in range(5):
        for name, program in compiled.items():
            began = time.process_time()
            jax.block_until_ready(program(point))
            running[name].append(time.process_time() - began)
    exact = jax.jit(by_hand(start, 1e-12, 1e-18))(point) if kind == "value" else None
    for name, program in compiled.items():
        ratio = np.median(np.divide(running["jaxepi"], running[name]))
        error = "" if exact is None else f"{abs(program(point) / exact - 1).max():12.0e}"
        row = f"{regions:7} {kind:9}{name:21}{1e3 * np.median(running[name]):8.1f}{ratio:14.2f}"
        print(f"{row}{compiling[name]:11.1f}{error}", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_compilation_cache", False)
    print(f"JAX {jax.__version__}\nregions {'':30}      ms  jaxepi's time  compile s  worst error")
    for regions in map(int, sys.argv[1:] or (10, 100)):
        for kind in ("value", "gradient"):
            compare(regions, kind)
