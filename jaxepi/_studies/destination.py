"""The folder that a command writes: checked before the work, and changed only when it is done."""

import contextlib
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxepi._base.errors import InputError
from jaxepi._base.files import atomic_folder, require_free


@dataclass(frozen=True)
class Work:
    """A kind of work, and the files that it writes.

    Attributes:
        results: Files whose presence means that there is an earlier result.
        views: Files that may be kept without the result, as in a repository, and so are none.
    """

    name: str
    results: tuple[str, ...]
    views: tuple[str, ...] = ()


FIT = Work(
    "fit",
    ("fit.nc", "report.html", "searches.png"),
    ("summary.csv", "fit.png", "totals.csv", "validation.csv", "validation.png"),
)
SIMULATION = Work(
    "simulation",
    ("simulation.csv", "simulation.png", "differences.csv", "extinction.csv", "ensemble.nc"),
)
_ANALYSES = (
    *("threshold", "shares", "equilibria", "stationary", "witness", "elasticities", "sweep"),
    *("sensitivity", "sensitivity_through_time", "sensitivity_indices", "identifiability"),
    *("intervention", "intervention_results", "profile"),
)
ANALYSIS = Work(
    "analysis",
    ("analysis.json", *(f"{name}.{kind}" for name in _ANALYSES for kind in ("csv", "png"))),
)
FORECAST = Work("forecast", ("forecast.csv", "forecast.png", "hubverse.csv"))
_SUMMARIES = ("backtest", "by_horizon", "by_group", "by_unit")
BACKTEST = Work(
    "backtest",
    (
        "scores.csv",
        "forecasts.csv",
        "backtest.png",
        "backtest.html",
        *(f"{a}.csv" for a in _SUMMARIES),
    ),
)
REPRODUCTION = Work("reproduction", ("comparison.csv",))


@dataclass(frozen=True)
class Destination:
    """Where the results of one piece of work go. If `shared`, process 0 alone touches it."""

    folder: Path
    work: Work
    overwrite: bool = False
    resume: bool = False
    shared: bool = False

    @property
    def checkpoint(self) -> Path:
        return self.folder / f".unfinished-{self.work.name}"

    def claim(self, inputs: Iterable[Path] = ()) -> bool:
        """Refuse to lose an earlier result, a killed run or an input. Say if files may go."""
        return self._once(lambda: self._claim(inputs))

    def _once(self, action: Callable[[], object]) -> bool:
        """Act in one process, and give all of them the answer or the error."""
        if not self.shared:
            return bool(action())
        import numpy as np

        from jaxepi._execution import cluster

        return bool(cluster.broadcast(lambda: {"answer": np.array(bool(action()))})["answer"])

    def _claim(self, inputs: Iterable[Path]) -> bool:
        names = (*self.work.results, *self.work.views)
        require_free(self.folder, True, names)
        written = {(self.folder / name).resolve() for name in names}
        for path in inputs:
            if path.resolve() in written:
                raise InputError(f"The results would replace {path}. Choose another --out.")
        unfinished = any(each.is_file() for each in self.checkpoint.rglob("*"))
        if unfinished and not (self.resume or self.overwrite):
            raise InputError(
                f"{self.folder} holds an unfinished {self.work.name}. Continue it with --resume, "
                "or start again with --overwrite."
            )
        # A run that is resumed was allowed to replace the result when it began.
        replace = self.overwrite or unfinished
        if not replace and any((self.folder / name).exists() for name in self.work.results):
            raise InputError(
                f"{self.folder} holds a finished {self.work.name}. Replace it with --overwrite, or "
                "choose another folder with --out."
            )
        return replace

    def begin(self) -> None:
        """Drop a killed run's checkpoints, unless it is to be resumed."""
        if not self.resume:
            self._once(lambda: shutil.rmtree(self.checkpoint, ignore_errors=True))

    @contextlib.contextmanager
    def publishing(self, replace: bool) -> Iterator[Path]:
        """A folder to write in. Its files replace the earlier result once all are whole."""
        if self.shared and not is_first_process():
            with tempfile.TemporaryDirectory() as unused:
                yield Path(unused)
            return
        with atomic_folder(self.folder, overwrite=True) as draft:
            yield draft
            # Another run may have ended since the folder was claimed.
            written = {file.name for file in draft.iterdir() if file.is_file()}
            require_free(self.folder, replace, {*self.work.results, *written} - {*self.work.views})
            earlier = (*self.work.results, *self.work.views * replace)
            stale = [name for name in earlier if not (draft / name).exists()]
        for name in stale:
            (self.folder / name).unlink(missing_ok=True)
        shutil.rmtree(self.checkpoint, ignore_errors=True)


def is_first_process() -> bool:
    """Whether this is the process that writes and prints."""
    from jaxepi._execution import cluster

    return cluster.rank() == 0


def save_figure(figure: Any, path: Path) -> None:
    """Write a matplotlib figure, and let go of it."""
    from matplotlib import pyplot

    figure.savefig(path, dpi=150)
    pyplot.close(figure)
