"""Progress on stderr: a bar in a terminal, occasional lines in a log, nothing for quick jobs."""

import sys
import threading
import time
from datetime import timedelta
from typing import Any, Self

QUIET = 3.0  # Seconds before anything shows in a terminal.
QUIET_IN_LOG = 15.0  # And elsewhere, where each line stays. The gap then doubles, up to:
LONGEST_GAP = 600.0


class Progress:
    """A context manager that any thread may advance. Only its own thread writes.

    Args:
        description: What is being done.
        total: How many units there are, if known.
        show: The user's `progress=`.
        done: Units that an earlier, interrupted job finished.
    """

    def __init__(
        self, description: str, total: int | None = None, *, show: bool = True, done: int = 0
    ) -> None:
        self._description, self._total = description, total
        self._done = done
        self._first: tuple[float, int] | None = None
        self._began = time.monotonic()
        self._lock, self._ended = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._display, daemon=True) if show else None

    def __enter__(self) -> Self:
        if self._thread:
            self._thread.start()
        return self

    def __exit__(self, *error: Any) -> None:
        self._ended.set()
        if self._thread:
            self._thread.join()

    def advance(self, count: int = 1) -> None:
        """Record that so many more units are done."""
        with self._lock:
            self._done += int(count)
            # The pace is measured from the first units on, since they wait for the compiler.
            self._first = self._first or (time.monotonic(), self._done)

    def describe(self, description: str) -> None:
        """Change what is said to be going on."""
        self._description = description

    def _status(self) -> str:
        with self._lock:
            done, first, now = self._done, self._first, time.monotonic()
        spent = f"{timedelta(seconds=round(now - self._began))} so far"
        if not self._total:
            return spent
        text = f"{done:,} of {self._total:,}, {spent}"
        if first and first[1] < done < self._total:
            left = (now - first[0]) * (self._total - done) / (done - first[1])
            text += f", about {timedelta(seconds=round(left))} to go"
        return text

    def _display(self) -> None:
        if sys.stderr is not None and sys.stderr.isatty():
            if not self._ended.wait(QUIET):
                self._bar()
            return
        gap = QUIET_IN_LOG
        while not self._ended.wait(gap):
            print(f"{self._description}: {self._status()}", file=sys.stderr, flush=True)
            gap = min(2 * gap, LONGEST_GAP)

    def _bar(self) -> None:
        from rich import console, progress

        with progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(bar_width=24),
            progress.TextColumn("{task.fields[status]}"),
            console=console.Console(stderr=True),
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
        ) as bar:
            task = bar.add_task(self._description, total=self._total, status="")
            while True:
                text, status = self._description, self._status()
                bar.update(task, description=text, completed=self._done, status=status)
                bar.refresh()
                if self._ended.wait(0.25):
                    return
