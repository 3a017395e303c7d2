"""How `ensemble` scales with runs, steps, cores and patches. Each case runs in a fresh process.

With `--device gpu`, the first table sets the GPU beside the CPU.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time


def case(runs, steps, saved, device, patches=0, method="ChainBinomial", cores=None, repeats=4):
    """Seconds for the first call and the best later one, and the peak memory in MiB."""
    if cores:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    import jax
    import numpy as np

    import jaxepi as je

    jax.config.update("jax_enable_compilation_cache", False)
    if patches:
        model, engine, record = je.models.hiv_patches("open", patches), je.TauLeap(0.05), "IF"
        times = np.linspace(0, 0.05 * steps, saved)
    else:
        model, engine, record = je.models.sir(), getattr(je, method)(25 / steps), None
        times = np.linspace(0, 25, saved)
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        je.ensemble(model, times, engine, runs=runs, record=record, device=device, progress=False)
        seconds.append(time.perf_counter() - began)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return seconds[0], min(seconds), peak


def measure(**settings):
    command = [sys.executable, __file__, "--case", json.dumps(settings)]
    return json.loads(subprocess.check_output(command))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--case", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.case:
        print(json.dumps(case(**json.loads(given.case))))
        return

    usual = {"runs": 400_000, "steps": 500, "saved": 51, "device": given.device}
    other = {"One core": {"cores": 1}} if given.device == "cpu" else {"The CPU": {"device": "cpu"}}
    changes = {"Ten times the runs": {"runs": 4 * 10**6}, "Ten times the steps": {"steps": 5000}}
    base = measure(**usual)[1]
    print(f"SIR by ChainBinomial: 400,000 runs of 500 steps, 51 saved times: {base:.2f} s")
    for name, change in (other | changes).items():
        seconds = measure(**usual | change, repeats=2 if name in changes else 4)[1]
        print(f"{name:20}{seconds:7.2f} s{seconds / base:7.2f} times as long", flush=True)

    print("\n500 saved times of S, I and R, with five quantiles")
    for runs in (10**4, 10**5, 10**6):
        seconds, _, peak = measure(**usual | {"runs": runs, "steps": 499, "saved": 500}, repeats=1)
        paths = 8 * 3 * 500 * runs / 2**20
        print(f"{runs:9,} runs{seconds:7.1f} s{peak:6.0f} MiB; the paths are {paths:,.0f} MiB")

    print("\nOpen two-sex patches by TauLeap, all coupled: 512 runs of 200 steps")
    for patches in (10, 100, 1000):
        size = {"runs": 512, "steps": 200, "saved": 5, "patches": patches}
        first, seconds, _ = measure(**usual | size, repeats=2)
        print(f"{patches:5} patches: {first - seconds:5.1f} s to compile,{seconds:7.2f} s to run")


if __name__ == "__main__":
    main()
