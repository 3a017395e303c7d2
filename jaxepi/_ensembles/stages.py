"""Working through an ensemble in stages. Between two, process 0 adds up and may save the state."""

import collections
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from jaxepi._base.progress import Progress
from jaxepi._ensembles import accumulators
from jaxepi._ensembles.batches import Batch, BatchRunner
from jaxepi._ensembles.paths import PathFile
from jaxepi._execution import checkpoint, cluster
from jaxepi._execution.checkpoint import Checkpoint
from jaxepi._execution.cluster import Arrays, sections, under

_STAGE_BYTES = 2**27  # Of runs that wait for the end of a stage.


class Job:
    """An ensemble in progress.

    The work is one sequence: the runs of the first grid point, then those of the next. The state
    is how many are `done`, the accumulators of the point under way, and the summaries of those
    before. None of it depends on the hardware, so a job may resume on other machines.
    """

    def __init__(self, runner: BatchRunner, store: Checkpoint, paths: PathFile | None) -> None:
        self.runner, self.design, self.store, self.paths = runner, runner.design, store, paths
        self.total = self.design.points * self.design.runs
        self.done, self.turns = 0, 1
        self.totals: dict[str, Arrays] = collections.defaultdict(dict)  # by "point:stream"
        self.summaries: Arrays = {}  # each shaped (stream, point, ...)
        self.binnings: dict[int, Any] = {}  # by stream, of the point under way

    def run(self, overwrite: bool, progress: bool) -> Arrays:
        """Do what remains, and return the summaries to every process."""
        self._follow(cluster.broadcast(lambda: self._resume(overwrite)))
        show = progress and cluster.rank() == 0
        self.pool = ThreadPoolExecutor(self.runner.threads)
        try:
            with Progress("Simulating", self.total, show=show, done=self.done) as self.bar:
                while self.done < self.total:
                    self.batches, self.began = self._stage(), time.monotonic()
                    self._follow(cluster.gather_and_broadcast(self._work, self._gather))
        finally:
            self.pool.shutdown(cancel_futures=True)
        return cluster.broadcast(self._finish)

    def _resume(self, overwrite: bool) -> Arrays:
        state = self.store.load(overwrite)
        parts = sections(state)
        self.done, self.summaries = int(state.get("done", 0)), parts.get("summaries", {})
        self.totals.update(sections(parts.get("tallies", {})))
        if self.paths is not None:
            self.paths.open(self.store.file, str(state.get("draft", "")), self.done == self.total)
        return self._orders(True)

    def _finish(self) -> Arrays:
        if self.paths is not None:
            self.paths.publish()
        return self.summaries

    def _orders(self, with_binnings: bool) -> Arrays:
        """What every process needs for the next stage."""
        orders = {"done": np.array(self.done), "turns": np.array(self.turns)}
        for stream in range(self.design.streams * with_binnings):
            own = self.totals.get(f"{self.done // self.design.runs}:{stream}", {})
            orders |= under(stream, {n: own[n] for n in ("centre", "edges") if n in own})
        return orders

    def _follow(self, orders: Arrays) -> None:
        self.done, self.turns = int(orders["done"]), int(orders["turns"])
        if binnings := sections(orders):
            self.binnings = self.runner.put(
                {int(stream): each for stream, each in binnings.items()}
            )
        elif self.done % self.design.runs == 0:
            self.binnings = {}

    def _stage(self) -> list[Batch]:
        """The next batches. They stop where the pilot, or a point that has binnings, ends."""
        design, runner = self.design, self.runner
        most = self.turns * runner.workers
        keeping = len(self.binnings) < design.streams
        if keeping or (self.paths is not None and cluster.size() > 1):
            room = _STAGE_BYTES // (8 * design.layout.cells * design.streams * runner.size)
            most = min(most, runner.workers * max(room // runner.workers, 1))
        batches: list[Batch] = []
        place = self.done
        while len(batches) < most and place < self.total:
            point, first = divmod(place, design.runs)
            end = min(first + runner.size, design.runs)
            batches.append(Batch(point, first, end))
            place += end - first
            if self.binnings and end == design.runs:
                break
            full = len(batches) % runner.workers == 0
            if keeping and design.pilot <= end < design.runs and full:
                break
        return batches

    def _work(self) -> Arrays:
        """This process's share of a stage. Process 0 adds its own straight to the state."""
        own, first = self.batches[cluster.rank() :: cluster.size()], cluster.rank() == 0
        totals = self.totals if first else collections.defaultdict(dict)
        report: Arrays = {}

        def work(batch: Batch) -> Any:
            return self.runner.work(batch, self.binnings, self.paths is not None)

        for batch, (parts, paths) in zip(own, self._map(work, own), strict=True):
            for stream, part in enumerate(parts):
                accumulators.add(totals[f"{batch.point}:{stream}"], part)
            if self.paths is not None and first:
                self.paths.write(batch.point, paths)
            elif paths:
                report |= under(f"paths/{batch.point}:{batch.first}", paths)
            self.bar.advance(batch.end - batch.first)
        for name, each in () if first else totals.items():
            report |= under(f"tallies/{name}", each)
        return report

    def _gather(self, reports: list[Arrays]) -> Arrays:
        for report in map(sections, reports):
            for name, part in sections(report.get("tallies", {})).items():
                accumulators.add(self.totals[name], part)
            for name, paths in sections(report.get("paths", {})).items():
                assert self.paths is not None
                self.paths.write(int(name.partition(":")[0]), paths)
        sizes = [batch.end - batch.first for batch in self.batches]
        self.bar.advance(sum(sizes) - sum(sizes[:: cluster.size()]))
        self.done += sum(sizes)
        binned = self._summarise_ended()
        if self.store.due or self.done == self.total:
            self._save()
        pace = (time.monotonic() - self.began) / -(-len(self.batches) // self.runner.workers)
        self.turns = int(np.clip(checkpoint.SECONDS / max(pace, 1e-6), 1, 4 * self.turns))
        return self._orders(binned)

    def _summarise_ended(self) -> bool:
        """Summarise the points that are complete, and say whether a pilot has just ended."""
        design = self.design
        point = self.done // design.runs
        ended = [name for name in self.totals if int(name.partition(":")[0]) < point]

        def summarise(name: str) -> Arrays:
            own = self.totals.pop(name)
            if accumulators.held(own) > design.pilot:
                own = self._binned(own, map)
            return accumulators.summarise(own, design.pilot, design.levels)

        for name, summary in zip(ended, self._map(summarise, ended), strict=True):
            at, stream = map(int, name.split(":"))
            for field, value in summary.items():
                if field not in self.summaries:
                    shape = (design.streams, design.points, *value.shape)
                    self.summaries[field] = np.zeros(shape, value.dtype)
                self.summaries[field][stream, at] = value
        ready = [
            name for name, own in self.totals.items() if accumulators.held(own) >= design.pilot
        ]
        for name in ready:
            self.totals[name] = self._binned(self.totals[name], self._map)
        return bool(ready)

    def _binned(self, own: Arrays, each: Callable[..., Iterable[Arrays]]) -> Arrays:
        """An accumulator with a binning from its pilot, and with its kept runs counted."""
        binned = accumulators.binning(own, self.design.pilot, bool(self.design.levels))
        binning = self.runner.put(binned)
        for part in each(lambda kept: self.runner.recount(kept, binning), accumulators.kept(own)):
            accumulators.add(binned, part)
        return binned

    def _save(self) -> None:
        state = {"done": np.array(self.done), **under("summaries", self.summaries)}
        for name, each in self.totals.items():
            state |= under(f"tallies/{name}", each)
        if self.paths is not None and self.store.file is not None:
            state["draft"] = np.array(self.paths.flush())
        self.store.save(state)
        if self.paths is not None:
            self.paths.resumable = self.store.file is not None

    def _map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Results in order, from the threads, with few waiting in memory."""
        pending: collections.deque[Future[Any]] = collections.deque()
        for item in items:
            pending.append(self.pool.submit(function, item))
            if len(pending) > 2 * self.runner.threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
