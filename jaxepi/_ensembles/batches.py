"""Batches of runs sized for this process's cores, devices and memory, and the work on one."""

import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxepi._base.errors import SimulationError
from jaxepi._base.limits import memory, require_memory
from jaxepi._base.runtime import cores
from jaxepi._engines.core.failure import Failure, describe
from jaxepi._engines.stochastic.stepper import Stepper
from jaxepi._ensembles import accumulators, kernels
from jaxepi._ensembles.design import Design
from jaxepi._execution import cluster
from jaxepi._execution.cluster import Arrays

_BATCH_BYTES, _ALL_BATCHES_BYTES = 2**25, 2**28  # Of recorded values, on a CPU.
_ACCELERATOR_BYTES, _ACCELERATOR_RUNS = 2**28, 2**17
_MOST_RUNS, _VECTOR = 8192, 16
_TURNS = 16  # Batches for each worker, if there are runs enough, so that all end together.


class Batch(NamedTuple):
    """The places `first` to `end` in the order of work, at one point of the grid."""

    point: int
    first: int
    end: int


class BatchRunner:
    """What this process needs to work on batches, from several threads.

    Attributes:
        threads: How many batches it works on at once.
        workers: The same, over all processes.
        size: The runs in a batch, over its devices.
    """

    def __init__(self, design: Design, devices: list[Any]) -> None:
        self.design, self._mesh = design, Mesh(np.array(devices), (kernels.AXIS,))
        on_cpu = devices[0].platform == "cpu"
        # A second thread keeps an accelerator busy while the host adds up.
        self.threads = -(-cores() // len(devices)) if on_cpu else 2
        self.threads = int(np.clip(memory() / 4 / _thread_bytes(design), 1, self.threads))
        own = {"threads": np.array(self.threads), "devices": np.array(len(devices))}

        def agree(reports: list[Arrays]) -> Arrays:
            workers = sum(int(each["threads"]) for each in reports)
            shards = math.lcm(*(int(each["devices"]) for each in reports))
            size = shards * self._share(workers * shards, on_cpu)
            return {"workers": np.array(workers), "size": np.array(size)}

        agreed = cluster.gather_and_broadcast(lambda: own, agree)
        self.workers, self.size = int(agreed["workers"]), int(agreed["size"])
        self._lock, self._compiled = threading.Lock(), set[Any]()
        self._variants = [self.put(variant) for variant in design.variants]
        self._times, self._key = self.put((design.layout.times, design.key))

    def _share(self, lanes: int, on_cpu: bool) -> int:
        """The runs that one device takes at a time, when `lanes` such shares run at once."""
        design, method = self.design, self.design.method
        model = design.variants[0].at(design.point(0) | {k: v[0] for k, v in design.draws.items()})
        recorded = 8 * design.layout.cells * len(design.variants)
        if on_cpu:
            room = min(_BATCH_BYTES, _ALL_BATCHES_BYTES // self.threads) // recorded
            room = max(room, min(_VECTOR, _ALL_BATCHES_BYTES // recorded), 1)
            block = method.block(model) if isinstance(method, Stepper) else _VECTOR
            wanted = min(max(design.runs * design.points // (lanes * _TURNS), block), _MOST_RUNS)
        else:
            state = jax.eval_shape(lambda: model.initial_state(model.at(0.0)))
            sizes = [each.size for each in state.values()]
            sizes += map(math.prod, model.flow_shapes().values())
            room, wanted = (
                max(_ACCELERATOR_BYTES // (recorded + 32 * sum(sizes)), 1),
                _ACCELERATOR_RUNS,
            )
        # Equal shares, and as many as keep every lane busy.
        lanes = max(self._mesh.size, -(-lanes // design.points))
        shares = lanes * -(-design.runs // (lanes * min(room, wanted)))
        return -(-design.runs // shares)

    def put(self, tree: Any, spec: Any = ()) -> Any:
        """Arrays on the devices: whole on each, unless `spec` shards them."""
        place: Any = self._mesh.devices.flat[0]
        if self._mesh.size > 1:
            place = NamedSharding(self._mesh, PartitionSpec(*spec))
        return jax.device_put(tree, place)

    def _call(self, function: Callable[..., Any], label: Any, *args: Any) -> Any:
        if label not in self._compiled:
            with self._lock:  # Or each thread would compile its own copy.
                result = function(self._mesh, *args)
                self._compiled.add(label)
                return result
        return function(self._mesh, *args)

    def work(
        self, batch: Batch, binnings: dict[int, Any], paths: bool
    ) -> tuple[list[Arrays], Arrays]:
        """A batch's part of each stream's accumulator, and its paths if wanted.

        The runs of a stream are kept whole until its pilot has given it a binning.
        """
        design, used = self.design, batch.end - batch.first
        # A short batch repeats its last run, so that every batch has one shape.
        runs = design.run_numbers(np.minimum(batch.first + np.arange(self.size), batch.end - 1))
        drawn = {key: each[runs % design.draw_count] for key, each in design.draws.items()}
        shared = (tuple(design.layout.dims), design.layout.extinction, self._times)
        varied = (self._key, design.point(batch.point), drawn, runs.astype(np.uint32))
        values, sound = [], []
        for number, variant in enumerate(self._variants):
            own = (variant, design.conditioned[number] if design.conditioned else design.method)
            cells, failure = self._call(kernels.compiled_sample, number, *own, *shared, *varied)
            ok = np.asarray(failure.code) == 0
            if design.throw and not ok.all():
                raise self._explain(batch, number, runs, failure)
            values.append(cells)
            sound.append(ok & (np.arange(self.size) < used))
        streams = [(each, None, ok) for each, ok in zip(values, sound, strict=True)]
        streams += [(each, values[0], ok & sound[0]) for each, _, ok in streams[1:]]
        parts = [
            accumulators.keep(batch.first, _difference(each, less)[:, :used], ok[:used])
            if binnings.get(stream) is None
            else self.count(each, less, ok, binnings[stream])
            for stream, (each, less, ok) in enumerate(streams)
        ]
        if not paths:
            return parts, {}
        stacked = np.stack([np.asarray(each)[:, :used].T for each in values])
        return parts, {"values": stacked, "ok": np.stack(sound)[:, :used], "runs": runs[:used]}

    def count(self, values: Any, less: Any, sound: np.ndarray, binning: Any) -> Arrays:
        """The sums over one batch of runs, about a binning that is on the devices."""
        label, arguments = ("count", less is None), (sound, binning["centre"], binning["edges"])
        found = jax.device_get(self._call(kernels.compiled_count, label, values, less, *arguments))
        total = {name: each[0] for name, each in found.items()}
        if self._mesh.size > 1:
            total = {}
            for device in range(self._mesh.size):
                accumulators.add(total, {name: each[device] for name, each in found.items()})
        return {**total, "count": np.array(sound.sum())}

    def recount(self, values: np.ndarray, binning: Any) -> Arrays:
        """`count` for any number of runs that were kept on the host."""
        total: Arrays = {}
        for start in range(0, values.shape[1], self.size):
            some = values[:, start : start + self.size]
            sound = np.arange(self.size) < some.shape[1]
            some = np.pad(some, [(0, 0), (0, self.size - some.shape[1])])
            accumulators.add(
                total, self.count(self.put(some, (None, kernels.AXIS)), None, sound, binning)
            )
        return total

    def _explain(self, batch: Batch, variant: int, runs: np.ndarray, failure: Failure) -> Exception:
        design, index = self.design, int(np.flatnonzero(np.asarray(failure.code))[0])
        where = [f"scenario {design.scenarios[variant - 1]!r}"] if variant else []
        where += [f"{key} = {value}" for key, value in design.point(batch.point).items()]
        where += [f"draw {runs[index] % design.draw_count}"] if design.draws else []
        one = jax.tree.map(lambda leaf: np.asarray(leaf)[index], failure)
        return SimulationError(
            f"Run {runs[index]}{' (' + ', '.join(where) + ')' if where else ''} failed. "
            f"{describe(design.variants[variant].model, one)} To leave failed runs out of the "
            "summaries, pass throw=False."
        )


def _difference(values: Any, less: Any) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.asarray(values) if less is None else np.asarray(values) - np.asarray(less)


def _thread_bytes(design: Design) -> float:
    """What a thread needs however small its batches: a vector of runs, and a few sets of bins."""
    binned = design.runs > design.pilot and bool(design.levels)
    each = 3 * 8 * min(_VECTOR, design.runs) + 3 * 4 * accumulators.EDGES * binned
    return float(each * design.layout.cells * design.streams)


def require_room(design: Design) -> None:
    """Refuse an ensemble whose summaries, or the work towards them, cannot fit in memory."""
    binned = design.runs > design.pilot and bool(design.levels)
    results = 2 * design.points * (4 + 2 * len(design.levels))
    working = 2 * design.pilot + 4 * accumulators.EDGES * binned
    cells = design.layout.cells * design.streams
    require_memory(
        8.0 * cells * (results + working) + _thread_bytes(design),
        f"Summarising {cells * design.points:,} numbers a run (times by recorded values by "
        "scenarios by grid points)",
        "Record fewer names or times, record an output that sums the strata, use a smaller grid, "
        "or pass quantiles=() for means and sds alone.",
    )
