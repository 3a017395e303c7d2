"""The setting in which a command works: the device, and a clean standard output."""

import contextlib
import gc
import sys
from collections.abc import Callable, Iterator

import typer

from jaxepi._studies.destination import is_first_process
from jaxepi._studies.error_context import within
from jaxepi._studies.outcome import Outcome, say

FAILED_DIAGNOSTICS = 3


@contextlib.contextmanager
def session(
    json: bool, device: str | None = None, place: str = "", distributed: bool = False
) -> Iterator[Callable[[Outcome], None]]:
    """Start JAX, and print the outcome that the block hands over. `place` is named in errors."""
    gc.set_threshold(100_000, 20, 20)  # Collecting what tracing makes took a tenth of the time.
    outcomes: list[Outcome] = []
    with contextlib.ExitStack() as stack:
        # Whatever a user's model file prints must not end up among the results.
        stack.enter_context(contextlib.redirect_stdout(sys.stderr))
        if distributed:
            from jaxepi._execution import cluster

            cluster.start()
        if device is not None:
            from jaxepi._execution.devices import on_device

            stack.enter_context(on_device(device))
        stack.enter_context(within(place))
        yield outcomes.append
    (outcome,) = outcomes
    if distributed and not is_first_process():
        return
    print(outcome.json() if json else outcome.text(), flush=True)
    if outcome.folder is not None:
        say(f"The results are in {outcome.folder}")
    if not outcome.passed:
        say("The fit failed its diagnostics. Do not rely on it until they pass.")
        raise typer.Exit(FAILED_DIAGNOSTICS)
