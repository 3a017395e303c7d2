"""The two errors that users meet, and the wording shared by their messages."""

import difflib
import inspect
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """A model, argument or file cannot be used as given. The message names the cause."""


class SimulationError(RuntimeError):
    """A run, an analysis or a fit failed. The message names the cause and a remedy."""


def warn(message: str) -> None:
    """A `UserWarning` that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("jaxepi.", "equinox.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def listing(names: Iterable[object], most: int = 12) -> str:
    """Names in quotes, cut short when there are many."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest if quoted else "none"


def shown(value: object, most: int = 60) -> str:
    """A wrong argument, for a message: its repr, or just its kind if that is long."""
    text = repr(value)
    return text if len(text) <= most and "\n" not in text else f"{type(value).__name__}(...)"


def hint(name: object, known: Iterable[object]) -> str:
    """A sentence that suggests the nearest known name, or else lists them."""
    names = [str(each) for each in known]
    folded = {each.casefold(): each for each in names}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    return f"Did you mean {folded[near[0]]!r}?" if near else f"The choices are: {listing(names)}."


def unknown(kind: str, name: object, known: Iterable[object], where: str = "") -> InputError:
    """The error for a name that is not among the known ones; `where` says who used it."""
    place = f" in {where}" if where else ""
    return InputError(f"Unknown {kind} {name!r}{place}. {hint(name, known)}")
