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
    is how many are `done`, the tallies of the point under way, and the summaries of those before.
    None of it depends on the hardware, so a job may resume on other machines.
    """

    def __init__(self, shop: BatchRunner, store: Checkpoint, paths: PathFile | None) -> None:
        self.shop, self.design, self.store, self.paths = shop, shop.design, store, paths
        self.total = self.design.points * self.design.runs
        self.done, self.turns = 0, 1
        self.tallies: dict[str, Arrays] = collections.defaultdict(dict)  # by "point:stream"
        self.summaries: Arrays = {}  # each shaped (stream, point, ...)
        self.frames: dict[int, Any] = {}  # by stream, of the point under way

    def run(self, overwrite: bool, progress: bool) -> Arrays:
        """Do what remains, and return the summaries to every process."""
        self._follow(cluster.announce(lambda: self._resume(overwrite)))
        show = progress and cluster.rank() == 0
        self.pool = ThreadPoolExecutor(self.shop.threads)
        try:
            with Progress("Simulating", self.total, show=show, done=self.done) as self.bar:
                while self.done < self.total:
                    self.batches, self.began = self._stage(), time.monotonic()
                    self._follow(cluster.confer(self._work, self._gather))
        finally:
            self.pool.shutdown(cancel_futures=True)
        return cluster.announce(self._finish)

    def _resume(self, overwrite: bool) -> Arrays:
        state = self.store.load(overwrite)
        parts = sections(state)
        self.done, self.summaries = int(state.get("done", 0)), parts.get("summaries", {})
        self.tallies.update(sections(parts.get("tallies", {})))
        if self.paths is not None:
            self.paths.open(self.store.file, str(state.get("draft", "")), self.done == self.total)
        return self._orders(True)

    def _finish(self) -> Arrays:
        if self.paths is not None:
            self.paths.publish()
        return self.summaries

    def _orders(self, with_frames: bool) -> Arrays:
        """What every process needs for the next stage."""
        orders = {"done": np.array(self.done), "turns": np.array(self.turns)}
        for stream in range(self.design.streams * with_frames):
            own = self.tallies.get(f"{self.done // self.design.runs}:{stream}", {})
            orders |= under(stream, {n: own[n] for n in ("centre", "edges") if n in own})
        return orders

    def _follow(self, orders: Arrays) -> None:
        self.done, self.turns = int(orders["done"]), int(orders["turns"])
        if frames := sections(orders):
            self.frames = self.shop.put({int(stream): each for stream, each in frames.items()})
        elif self.done % self.design.runs == 0:
            self.frames = {}

    def _stage(self) -> list[Batch]:
        """The next batches. They stop where the pilot, or a point that has frames, ends."""
        design, shop = self.design, self.shop
        most = self.turns * shop.workers
        keeping = len(self.frames) < design.streams
        if keeping or (self.paths is not None and cluster.size() > 1):
            room = _STAGE_BYTES // (8 * design.layout.cells * design.streams * shop.size)
            most = min(most, shop.workers * max(room // shop.workers, 1))
        batches: list[Batch] = []
        place = self.done
        while len(batches) < most and place < self.total:
            point, first = divmod(place, design.runs)
            end = min(first + shop.size, design.runs)
            batches.append(Batch(point, first, end))
            place += end - first
            if self.frames and end == design.runs:
                break
            full = len(batches) % shop.workers == 0
            if keeping and design.pilot <= end < design.runs and full:
                break
        return batches

    def _work(self) -> Arrays:
        """This process's share of a stage. Process 0 adds its own straight to the state."""
        own, first = self.batches[cluster.rank() :: cluster.size()], cluster.rank() == 0
        tallies = self.tallies if first else collections.defaultdict(dict)
        report: Arrays = {}

        def work(batch: Batch) -> Any:
            return self.shop.work(batch, self.frames, self.paths is not None)

        for batch, (parts, paths) in zip(own, self._map(work, own), strict=True):
            for stream, part in enumerate(parts):
                accumulators.add(tallies[f"{batch.point}:{stream}"], part)
            if self.paths is not None and first:
                self.paths.write(batch.point, paths)
            elif paths:
                report |= under(f"paths/{batch.point}:{batch.first}", paths)
            self.bar.advance(batch.end - batch.first)
        for name, each in () if first else tallies.items():
            report |= under(f"tallies/{name}", each)
        return report

    def _gather(self, reports: list[Arrays]) -> Arrays:
        for report in map(sections, reports):
            for name, part in sections(report.get("tallies", {})).items():
                accumulators.add(self.tallies[name], part)
            for name, paths in sections(report.get("paths", {})).items():
                assert self.paths is not None
                self.paths.write(int(name.partition(":")[0]), paths)
        sizes = [batch.end - batch.first for batch in self.batches]
        self.bar.advance(sum(sizes) - sum(sizes[:: cluster.size()]))
        self.done += sum(sizes)
        framed = self._settle()
        if self.store.due or self.done == self.total:
            self._save()
        pace = (time.monotonic() - self.began) / -(-len(self.batches) // self.shop.workers)
        self.turns = int(np.clip(checkpoint.SECONDS / max(pace, 1e-6), 1, 4 * self.turns))
        return self._orders(framed)

    def _settle(self) -> bool:
        """Summarise the points that are complete, and say whether a pilot has just ended."""
        design = self.design
        point = self.done // design.runs
        ended = [name for name in self.tallies if int(name.partition(":")[0]) < point]

        def summarise(name: str) -> Arrays:
            own = self.tallies.pop(name)
            if accumulators.held(own) > design.pilot:
                own = self._framed(own, map)
            return accumulators.summarise(own, design.pilot, design.levels)

        for name, summary in zip(ended, self._map(summarise, ended), strict=True):
            at, stream = map(int, name.split(":"))
            for field, value in summary.items():
                if field not in self.summaries:
                    shape = (design.streams, design.points, *value.shape)
                    self.summaries[field] = np.zeros(shape, value.dtype)
                self.summaries[field][stream, at] = value
        ready = [
            name for name, own in self.tallies.items() if accumulators.held(own) >= design.pilot
        ]
        for name in ready:
            self.tallies[name] = self._framed(self.tallies[name], self._map)
        return bool(ready)

    def _framed(self, own: Arrays, each: Callable[..., Iterable[Arrays]]) -> Arrays:
        """A tally with a frame from its pilot, and with its kept runs counted."""
        framed = accumulators.frame(own, self.design.pilot, bool(self.design.levels))
        frame = self.shop.put(framed)
        for part in each(lambda kept: self.shop.recount(kept, frame), accumulators.kept(own)):
            accumulators.add(framed, part)
        return framed

    def _save(self) -> None:
        state = {"done": np.array(self.done), **under("summaries", self.summaries)}
        for name, each in self.tallies.items():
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
            if len(pending) > 2 * self.shop.threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
