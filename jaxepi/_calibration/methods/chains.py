"""Run Markov chains side by side, over cores, devices and processes, with checkpoints."""

import contextlib
import math
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from threading import Event
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxepi._base.errors import InputError
from jaxepi._base.limits import require_memory
from jaxepi._base.progress import Progress
from jaxepi._base.runtime import cores
from jaxepi._calibration.methods.method import FitMethod, Options
from jaxepi._calibration.observation.series import Series
from jaxepi._calibration.posterior import Posterior
from jaxepi._declaration import AbstractModel
from jaxepi._engines.request import recorded_shapes
from jaxepi._execution import checkpoint, cluster, fingerprint
from jaxepi._execution.cluster import Arrays
from jaxepi._execution.devices import choose, on_this_device

# All that a chain needs in order to go on; "done" counts its iterations.
ChainState = dict[str, np.ndarray]


def run_chains(
    method: FitMethod | tuple[FitMethod, Any],
    posterior: Posterior,
    key: PRNGKeyArray,
    options: Options,
    chains: int,
    total: int,
    begin: Callable[[int], ChainState],
    advance: Callable[[int, ChainState], ChainState],
    description: str = "Sampling",
) -> list[ChainState]:
    """Advance each chain until it has done `total` iterations, and return their last states.

    `advance` must depend on its arguments alone, and leave the state that it is given unchanged.
    Then a chain is the same wherever it runs, and however often it is stopped and resumed.
    """
    require_memory(
        32.0 * chains * total * (posterior.priors.size + 4),
        f"{chains:,} chains of {total:,} iterations",
        "Use fewer draws or chains.",
    )
    devices = choose(options.device)
    # Threads share the cores; more CPU devices would only compile the same code again.
    devices = devices[:1] if devices[0].platform == "cpu" else devices
    store = checkpoint.Checkpoint(
        options.checkpoint, "fit", lambda: identity(method, posterior, key)
    )
    saved = cluster.broadcast(lambda: store.load(options.overwrite))
    states: list[ChainState] = [cluster.sections(saved).get(str(n), {}) for n in range(chains)]
    own, stop = range(chains)[cluster.rank() :: cluster.size()], Event()
    written, current = _done(states), choose()[0]

    def run(turn: int, chain: int) -> None:
        device = devices[turn % len(devices)]
        usual = device == current  # Naming it would cause a second compilation.
        with contextlib.nullcontext() if usual else jax.default_device(device):
            state = states[chain] or begin(chain)
            while (done := int(state["done"])) < total and not stop.is_set():
                states[chain] = state = advance(chain, state)
                bar.advance(int(state["done"]) - done)

    def report() -> Arrays:
        """This process's chains as they stand, after a while. They go on meanwhile."""
        pause = checkpoint.SECONDS / (1 if _done(states) else 5)
        for future in wait(futures, pause, FIRST_EXCEPTION).done:
            future.result()
        return _joined(states, own) if cluster.rank() else {}

    def gather(reports: list[Arrays]) -> Arrays:
        for arrays in reports:
            for number, state in cluster.sections(arrays).items():
                bar.advance(_done([state]) - _done([states[int(number)]]))
                states[int(number)] = state
        finished = _done(states) == chains * total
        if finished or store.due:
            save()
        return {"finished": np.array(finished)}

    def save() -> None:
        nonlocal written
        if (done := _done(states)) > written:
            store.save(_joined(states, range(chains)))
            written = done

    show = options.progress and cluster.rank() == 0
    pool = ThreadPoolExecutor(max(2 * cores(), len(devices)))
    with Progress(description, chains * total, show=show, done=written) as bar:
        try:
            futures = [pool.submit(on_this_device(run), *each) for each in enumerate(own)]
            while not cluster.gather_and_broadcast(report, gather)["finished"]:
                pass
        except KeyboardInterrupt:
            if cluster.rank() == 0:
                with contextlib.suppress(InputError):
                    save()
            raise
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
    ended = cluster.sections(cluster.broadcast(lambda: _joined(states, range(chains))))
    return [ended[str(chain)] for chain in range(chains)]


def _done(states: list[ChainState]) -> int:
    return sum(int(state.get("done", 0)) for state in states)


def _joined(states: list[ChainState], chains: range) -> Arrays:
    return {n: v for chain in chains for n, v in cluster.under(chain, states[chain]).items()}


def identity(method: Any, posterior: Posterior, key: PRNGKeyArray) -> dict[str, str]:
    """A checksum of each part of a fit."""
    priors, data = posterior.priors, posterior.data.unpadded()
    position = np.zeros(posterior.priors.size)
    model = priors.example(posterior.model)
    recorded = recorded_shapes(model, data.record)

    def densities(model: AbstractModel, listed: tuple[Series, ...], level: Array) -> list[Array]:
        path = {
            name: level + jnp.arange(len(data.grid) * math.prod(shape)).reshape(-1, *shape)
            for name, shape in recorded.items()
        }
        return [s.distribution(model, s.expected(path, model)).log_prob(s.values) for s in listed]

    parts = {
        "model": fingerprint.of_model(model),
        "data": (data, [series.names for series in data.series]),
        "observation model": fingerprint.of_code(densities, model, data.series, np.ones(())),
        # As constants of the program: numpyro orders a prior's leaves differently in each process.
        "priors": (priors.names, fingerprint.of_code(lambda x: priors.constrain(x), position)),
        "settings": fingerprint.of_settings((method, posterior.likelihood)),
        "seed": key,
    }
    return {name: fingerprint.of_values(part) for name, part in parts.items()}
