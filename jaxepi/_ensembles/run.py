"""The entry point that makes many runs and keeps their summaries."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxepi._base.files import Place
from jaxepi._declaration import AbstractModel
from jaxepi._engines.core.method import Method
from jaxepi._ensembles.batches import BatchRunner, require_room
from jaxepi._ensembles.design import design
from jaxepi._ensembles.paths import PathFile
from jaxepi._ensembles.result import Ensemble, assemble
from jaxepi._ensembles.stages import Job
from jaxepi._execution.checkpoint import Checkpoint
from jaxepi._execution.devices import choose
from jaxepi._numerics.types import Params, Seed, Times


def ensemble(
    model: AbstractModel,
    times: Times,
    method: Method | None = None,
    *,
    runs: int | None = None,
    seed: Seed = 0,
    params: Params | None = None,
    initial: Any = None,
    record: str | Sequence[str] | None = None,
    quantiles: Sequence[float] | None = (0.025, 0.25, 0.5, 0.75, 0.975),
    grid: Params | None = None,
    draws: Any = None,
    scenarios: Mapping[str, Any] | None = None,
    paths: Place | None = None,
    checkpoint: Place | None = None,
    overwrite: bool = False,
    throw: bool = True,
    device: Any = None,
    progress: bool = True,
) -> Ensemble:
    """Run a model many times, and keep statistics, in memory that does not grow with the runs.

    It uses every core and device, and every process joined by `jax.distributed`. Run `i` is run
    `i` of `simulate` with the same seed, whatever the hardware.

    Args:
        model: A `Model` or a `StepModel`.
        times: Times in order, or dates. The first is the start.
        method: A stochastic engine. With `grid` or `draws`, a deterministic one will do too.
        runs: How many for each draw at each point of the grid; by default 1000, or 1 with `draws`.
        seed: An integer or a JAX key.
        params: Parameter values that override the model's, by name.
        initial: Initial values that override the model's, by compartment.
        record: Compartments, outputs and flows to keep; by default, all but the flows.
        quantiles: The levels wanted, from 0 to 1. With none, it takes less time and memory.
        grid: Lists of values, by parameter or compartment. Every combination is summarised apart.
        draws: A `Fit`, or arrays by name with a row for each draw. Their runs are pooled, and
            run `i` uses draw `i` modulo their number. After a fit with process noise, the runs are
            conditioned on its data, as those of `Fit.predict` are.
        scenarios: By name: new parameter values; or `{"params": ..., "since": ..., "initial":
            ...}`; or another model. A function of `p` sees the old values. Scenarios and the
            baseline have common random numbers.
        paths: A netCDF file to write every path to.
        checkpoint: A folder where the work is saved as it goes. The same call resumes from it.
        overwrite: Whether an earlier `paths` file, or a different call's checkpoint, may go.
        throw: If False, failed runs are counted in `failed` and left out, with a warning.
        device: "cpu", "gpu", "gpu:1" or JAX devices; by default, all of JAX's default kind.
        progress: Whether a long job shows its progress on stderr.

    Raises:
        InputError: If a name, shape or setting is wrong, or memory or disk space is too small.
        SimulationError: If a run fails.

    Example:
        >>> result = je.ensemble(
        ...     je.models.sir(), range(15), je.Gillespie(), runs=10_000, seed=1,
        ...     scenarios={"masks": {"beta": lambda p: 0.7 * p.beta}},
        ... )
        >>> result.differences["masks"].interval()["R"][:, -1]
    """
    varied = {"grid": grid, "draws": draws, "scenarios": scenarios, "runs": runs, "seed": seed}
    kept = {"record": record, "quantiles": quantiles, "throw": throw}
    devices = choose(device)
    asked = design(model, times, method, params=params, initial=initial, **varied, **kept)
    require_room(asked)
    file = None if paths is None else PathFile(paths, asked, overwrite)
    written = {"paths file": "" if file is None else file.path.name}
    store = Checkpoint(checkpoint, "ensemble", lambda: asked.identity() | written)
    try:
        found = Job(BatchRunner(asked, devices), store, file).run(overwrite, progress)
    finally:
        if file is not None:
            file.close()

    made = asked.runs * asked.points * len(asked.variants)
    if failed := made - int(found["count"][: len(asked.variants)].sum()):
        logging.getLogger("jaxepi").warning(
            f"{failed:,} of {made:,} runs failed and are left out, which may bias the summaries. "
            "Run with throw=True to see why."
        )
    settings = {
        "model": model.name,
        "method": eqx.tree_pformat(asked.method, width=10_000),
        "seed": seed if type(seed) is int else np.asarray(jax.random.key_data(asked.key)).tolist(),
        "draws": asked.draw_count if asked.draws else 0,
    }
    statistics = [
        {name: v[stream].reshape((*asked.grid_shape, *v.shape[2:])) for name, v in found.items()}
        for stream in range(asked.streams)
    ]
    shared = (asked.runs, asked.levels, asked.grid, settings, asked.layout)
    return assemble(statistics, asked.scenarios, *shared)
