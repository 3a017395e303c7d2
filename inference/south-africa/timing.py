"""When should a fixed effort to change behaviour be spent, to avert most infections by 2046?

Run `python inference/south-africa/timing.py [FIT]`, where FIT is the folder that `jaxepi fit`
wrote for this study. It prints the plan and writes `timing.png` there.
"""

import sys
from pathlib import Path

import jax
import numpy as np
from model import model as declared

import jaxepi as je

HERE = Path(__file__).parent
FLOWS = ["infection_I1", "infection_I2", "infection_I3"]
EDGES = np.arange(2026, 2043, 2)
# Each campaign adds at most 0.2 a year to a rate of change. The budget buys four years of both.
MOST, BUDGET = 0.2, 1.6
RATES = {"uninfected": "gamma1", "infected": "change"}


def infections(u, model):
    """New infections from 2026 to 2046, when the campaigns add `u` to one draw's rates."""
    raised = {
        rate: lambda p, name=name, rate=rate: model.parameters[rate] + p[name]
        for name, rate in RATES.items()
    }
    out = je.simulate(model.replace(parameters=u | raised), [1990, 2026, 2046], record=FLOWS)
    return sum(out[name][-1] for name in FLOWS)


def main(folder):
    fit = je.load(folder, model=declared).extended(2046, seed=1)  # for fit.bind, below

    controls = {name: je.Control(0, MOST, times=EDGES) for name in RATES}
    plan = je.optimise(infections, controls, budget=BUDGET, over=fit, draws=32, starts=3, seed=1)
    print(plan)
    for name, values in plan.controls.items():
        print(f"{name:<11}", *(f"{y}: {v:.3f} " for y, v in zip(EDGES, values, strict=False)))
    plan.plot(fit.model).savefig(Path(folder) / "timing.png", dpi=150)

    # Judged on many more draws than it was chosen for, beside other ways to spend as much.
    periods = np.arange(len(EDGES) - 1)
    rivals = {
        "Best plan": plan.controls,
        "Both, in the first four years": dict.fromkeys(RATES, MOST * (periods < 2)),
        "Both, spread evenly": dict.fromkeys(RATES, MOST / 4 + 0 * periods),
        "Both, in the last four years": dict.fromkeys(RATES, MOST * (periods >= 6)),
    }

    @jax.jit
    def outcome(values):
        u = {name: je.Piecewise([2026, *EDGES], jax.numpy.pad(values[name], 1)) for name in RATES}
        return jax.lax.map(lambda draw: infections(u, fit.bind(draw)), fit.draws(1000))

    without = outcome(dict.fromkeys(RATES, 0.0 * periods))
    print(f"\nWith no campaign: {without.mean():,.0f} infections. Averted (95% interval):")
    for name, values in rivals.items():
        averted = np.asarray(without - outcome(values))
        low, high = np.quantile(averted, [0.025, 0.975])
        print(f"{name:<30} {averted.mean():>9,.0f} ({low:,.0f} to {high:,.0f})")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else HERE.parents[1] / "fits" / "south-africa")
