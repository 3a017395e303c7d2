"""The time of a repeated `simulate`, which looks for changes in the values that a model reads.

Give the folders of checkouts to compare them, as in `repeated_call.py ../earlier .`
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

ROUNDS, CALLS = 2, 200


def models():
    import jax.numpy as jnp
    import numpy as np
    import pandas as pd

    import jaxepi as je

    def sir(hazard, **more):
        flows = {"infection": je.Infection("S", "I", hazard), "recovery": je.Flow("I", "R", 0.25)}
        return je.Model(["S", "I", "R"], {"beta": 0.5}, {"S": 999, "I": 1}, flows, **more)

    def mixing(groups):
        contacts = np.full((groups, groups), 1e-3 / groups)
        return sir(lambda t, x, p: p.beta * jnp.dot(contacts, x.I), axes={"group": groups})

    def from_table(rows):
        table = pd.DataFrame({"place": "north", "people": np.full(rows, 1000), "cases": 0.0})
        return sir(lambda t, x, p: p.beta * x.I / table["people"][0])

    settings = {"coverage": 0.1, "people": 1000}
    return {
        "Built-in SIR": je.models.sir(),
        "Built-in HIV in regions": je.models.hiv_regions(),
        "SIR that reads a dict": sir(
            lambda t, x, p: (1 - settings["coverage"]) * p.beta * x.I / settings["people"]
        ),
        "16 groups, a NumPy matrix": mixing(16),
        "500 groups, a NumPy matrix": mixing(500),
        "SIR that reads a table of 1,000 rows": from_table(1000),
        "SIR that reads a table of 100,000 rows": from_table(100_000),
    }


def measure():
    import jax
    import numpy as np

    import jaxepi as je

    compiled, times, found = [], np.arange(15.0), {}
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event) if "/compile/" in event else None
    )
    for name, model in models().items():
        seconds = []
        for call in range(CALLS + 1):
            start = time.process_time()
            jax.block_until_ready(je.simulate(model, times)[model.compartments[0]])
            seconds.append(time.process_time() - start)
            if not call:
                compiled.clear()
        assert not compiled, f"{name} was compiled again."
        found[name] = float(np.median(seconds))
    print(json.dumps(found))


def main(folders):
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    command, best = [sys.executable, Path(__file__).resolve(), "--measure"], {}
    for folder in folders * ROUNDS:
        environment = os.environ | {"PYTHONPATH": str(Path(folder).resolve())}
        for name, seconds in json.loads(subprocess.check_output(command, env=environment)).items():
            row = best.setdefault(name, {})
            row[folder] = min(seconds, row.get(folder, seconds))
    print(f"Median CPU time of {CALLS} calls on one core, in ms\n")
    print(f"| Model | {' | '.join(folders)} | Last over first |\n|{'---|' * (len(folders) + 2)}")
    for name, row in best.items():
        cells = " | ".join(f"{1e3 * row[folder]:.2f}" for folder in folders)
        print(f"| {name} | {cells} | {row[folders[-1]] / row[folders[0]]:.2f} |")


if __name__ == "__main__":
    measure() if sys.argv[1:] == ["--measure"] else main(sys.argv[1:] or ["."])
