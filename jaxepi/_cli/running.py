"""Around every command: exit codes, and what goes to standard output and standard error."""

import contextlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from jaxepi._base.errors import InputError, SimulationError
from jaxepi._cli.commands import app
from jaxepi._studies.error_context import line_of
from jaxepi._studies.outcome import say

FAULT, MISTAKE, INTERRUPTED = 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and give its exit code."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # A label must not break an ASCII locale.
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            app(arguments, prog_name="jaxepi")
    except SystemExit as stop:
        if stop.code == INTERRUPTED:
            say("Interrupted. --resume continues a fit, a backtest, or an ensemble with --out.")
        return stop.code if isinstance(stop.code, int) else FAULT
    except Exception as error:
        if os.environ.get("JAXEPI_TRACEBACK"):
            raise
        message, code = _explain(error)
        with contextlib.suppress(OSError):
            say(f"Error: {message}")
        return code
    return 0


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    say(f"Warning: {message}")


def _explain(error: Exception) -> tuple[str, int]:
    line = line_of(error)
    if isinstance(error, InputError | SimulationError):
        return f"{error} (See {line}.)" if line else str(error), MISTAKE
    cause = f"{type(error).__name__}: {(str(error).splitlines() or [''])[0]}".rstrip(".: ")
    if line:
        return f"{line} failed with {cause}.", MISTAKE
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename or 'A file'} cannot be used: {error.strerror}.", MISTAKE
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in cause:
        return "There is not enough memory. Ask for fewer runs, draws or times.", MISTAKE
    return f"jaxepi failed unexpectedly, with {cause}. JAXEPI_TRACEBACK=1 shows where.", FAULT
