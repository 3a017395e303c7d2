"""Running a backtest's fits side by side, and saving them as they end."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import partial
from typing import Any

from jaxepi._base.files import Place
from jaxepi._base.progress import Progress
from jaxepi._base.runtime import cores
from jaxepi._calibration.methods.chains import identity
from jaxepi._execution import cluster, fingerprint
from jaxepi._execution.checkpoint import Checkpoint
from jaxepi._execution.cluster import Arrays
from jaxepi._execution.devices import on_this_device
from jaxepi._execution.programs import flatten
from jaxepi._fitting.rolling_origin import RollingOrigin


def run_all(
    plans: Sequence[RollingOrigin], checkpoint: Place | None, overwrite: bool, progress: bool
) -> list[list[Arrays]]:
    """What `forecast` gives for each unit and origin. Those in the checkpoint are kept."""
    store = Checkpoint(checkpoint, "backtest", partial(_identity, plans))
    done = cluster.sections(cluster.broadcast(lambda: store.load(overwrite)))
    count, saved = len(plans[0].origins), len(done)
    total = count * len(plans)
    pending = [number for number in range(total) if str(number) not in done]
    pending.sort(key=lambda number: number % count)  # One unit's origins may wait for each other.
    # Processes share the chains of one fit, so they must take the origins in step.
    pool = ThreadPoolExecutor(cores() if cluster.size() == 1 else 1)

    def work(number: int) -> Arrays:
        return plans[number // count].forecast(number % count)

    def save() -> None:
        nonlocal saved
        if len(done) > saved and cluster.rank() == 0:
            store.save({n: v for i, own in done.items() for n, v in cluster.under(i, own).items()})
        saved = len(done)

    with Progress("Backtesting", total, show=progress and not cluster.rank(), done=saved) as bar:
        try:
            for batch in (pending[:1], pending[1:]):  # The first compiles for all.
                jobs = {pool.submit(on_this_device(work), number): number for number in batch}
                for job in as_completed(jobs):
                    done[str(jobs[job])] = job.result()
                    bar.advance(1)
                    if store.due:
                        save()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            save()
    return [[done[str(first + i)] for i in range(count)] for first in range(0, total, count)]


def _identity(plans: Sequence[RollingOrigin]) -> dict[str, str]:
    """A checksum of each part of a backtest."""
    first, origins = plans[0], [each for plan in plans for each in plan.origins]
    flat = [flatten(each.posterior) for each in origins]
    # Code is slow to check, and most origins differ from the others in their numbers alone.
    unlike = {code: each.posterior for (code, _), each in zip(flat, origins, strict=True)}
    parts = [identity(first.methods[0], posterior, first.key) for posterior in unlike.values()]
    found: dict[str, Any] = {name: [each[name] for each in parts] for name in parts[0]}
    found["numbers known at the origins"] = [numbers for _, numbers in flat]
    found["origins"], found["draws"] = [each.time for each in first.origins], first.draws or 0
    found["times forecast"] = [first.end, *(each.data for each in origins)]
    found["fallback"] = [repr(each) for each in first.methods[1:]]
    found["units"] = [str(plan.unit) for plan in plans]
    return {name: fingerprint.of_values(each) for name, each in found.items()}
