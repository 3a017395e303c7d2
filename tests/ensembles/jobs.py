"""Small models for the tests, and a program that runs jobs on them in a process of its own.

    python jobs.py FOLDER STEP...

A step is a function below. Results go to FOLDER/STEP-PROCESS.npz.
"""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import jaxepi as je

TIMES = np.arange(7.0)
MANY = 20_001  # More than the pilot keeps, and odd.


def _step(t, x, p, draw):
    cases = draw.binomial(x.S, 1 - (1 - p.risk) ** x.I)
    return {"S": x.S - cases, "I": cases, "cases": cases}


def reed_frost(step=_step):
    initial = {"S": 998, "I": 2}
    return je.StepModel(["S", "I"], {"risk": 0.002}, initial, step, flows=["cases"], infected=["I"])


def run(model=None, times=TIMES, **more):
    settings = {"runs": MANY, "seed": 3, "progress": False} | more
    return je.ensemble(model or reed_frost(), times, je.ChainBinomial(), **settings)


def survival(power=1):
    def step(t, x, p, draw):
        return {"X": draw.binomial(x.X, (1 - p.k) ** power)}

    return je.StepModel(["X"], {"k": 0.3}, {"X": 100}, step)


def fit(model=None, values=(70, 50, 33), scale=3.0, prior=2.0, draws=300, **more):
    import numpyro.distributions as dist

    seen = je.Observed("X", [1, 2, 3], values, lambda mean, p: dist.Normal(mean, scale))
    method = je.NUTS(chains=3, warmup=100, draws=draws, starts=1)
    settings = {"method": method, "seed": 5, "progress": False} | more
    return je.fit(model or survival(), seen, {"k": dist.Beta(prior, 2.0)}, **settings)


def numbers(result):
    fields = ("mean", "sd", "minimum", "maximum", "quantiles", "quantile_error")
    found = {f"{f} {n}": getattr(result, f)[n] for f in fields for n in result.names}
    return found | {"extinction": result.extinction}


def launch(folder, *steps, cache, **environment):
    own = {"JAX_COMPILATION_CACHE_DIR": cache, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": 0}
    own |= {"JAX_PLATFORMS": "cpu", "PYTHONPATH": Path(je.__file__).parents[1]}
    own |= {"PYTHONHASHSEED": 0, **environment}
    inherited = {name: v for name, v in os.environ.items() if "_proxy" not in name.lower()}
    command = [sys.executable, __file__, str(folder), *steps]
    env = inherited | {name: str(value) for name, value in own.items()}
    return subprocess.Popen(command, env=env, stderr=subprocess.PIPE, text=True)


def finish(*processes, code=0):
    try:
        for process in processes:
            errors = process.communicate(timeout=600)[1]
            assert process.returncode == code, errors
    finally:
        for process in processes:
            process.kill()
            process.communicate()


def ensemble_step(folder):
    return numbers(run(paths=folder / "paths.nc", checkpoint=folder / "saved"))


def seven_step(folder):
    return numbers(run(runs=7, paths=folder / "seven.nc"))


def fit_step(folder):
    result = fit(checkpoint=folder / "saved")
    return {"k": result.posterior["k"].values, "lp": result.groups["sample_stats"]["lp"].values}


def searches_step(folder):
    bootstrap = je.ParticleFilter(je.ChainBinomial(), 16)
    result = fit(method=je.IF2(bootstrap, iterations=4, starts=3), checkpoint=folder / "searched")
    return {name: each.values for name, each in result.searches.items()}


def errors_step(folder):
    import jax

    found = {}
    attempts = {
        "seeds": {"seed": jax.process_index()},
        "taken": {"paths": folder / "seven.nc"},
        # Of two runs, process 1 makes the second.
        "failed": {"runs": 1, "grid": {"risk": [0.002, 2.0]}, "initial": {"I": 1}},
    }
    for name, settings in attempts.items():
        try:
            run(**{"runs": 7} | settings)
        except (je.InputError, je.SimulationError) as error:
            found[name] = f"{type(error).__name__}: {error}"
    return found


def _watch(moment):
    """Note the work that this process does, and have the kernel kill it at the given moment."""
    from jaxepi._base.progress import Progress
    from jaxepi._ensembles import batches, paths
    from jaxepi._execution import checkpoint, cluster

    seen = {"resumed": 0, "batches": 0, "saves": 0}
    kind, _, when = moment.partition(" ")
    begin, advance, pack, work = (
        Progress.__init__,
        Progress.advance,
        cluster.pack,
        batches.BatchRunner.work,
    )

    def die(*args, **more):
        os.kill(os.getpid(), signal.SIGKILL)

    def begun(self, *args, done=0, **more):
        seen["resumed"] = max(seen["resumed"], done)
        begin(self, *args, done=done, **more)

    def advanced(self, count=1):
        advance(self, count)
        if kind == "working" and seen["saves"] and self._done >= float(when) * self._total:
            die()
        time.sleep(0.05 * bool(moment))  # Leaves time for saves in a job this small.

    def packed(file, arrays):
        pack(file, arrays)
        seen["saves"] += 1
        if kind == "saving" and seen["saves"] == int(when):
            file.truncate(file.tell() // 2)
            die()

    def worked(*args):
        seen["batches"] += 1
        return work(*args)

    Progress.__init__, Progress.advance, batches.BatchRunner.work = begun, advanced, worked
    cluster.pack = packed
    if kind == "publishing":
        paths.publish = die
    if moment:
        checkpoint.SECONDS, checkpoint._SHARE = 0.001, np.inf
    return seen


def main(folder, *steps):
    import jax

    from jaxepi._execution import cluster

    if "JAXEPI_PROCESSES" in os.environ:
        cluster.start()
    seen = _watch(os.environ.get("KILL", ""))
    for step in steps:
        seen.update(resumed=0, batches=0)
        found = globals()[f"{step}_step"](Path(folder))
        facts = {f"_{name}": value for name, value in seen.items()}
        facts["_devices"] = jax.local_device_count()
        np.savez(Path(folder, f"{step}-{cluster.rank()}.npz"), **found, **facts)


if __name__ == "__main__":
    main(*sys.argv[1:])
