"""Saying where a mistake is: in which key of a study, or on which line of a model file."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from jaxepi._base.errors import InputError

MODULE = "_jaxepi_study_model"  # The name under which a model file runs.


def line_of(error: BaseException | None) -> str | None:
    """The line of the user's model file that an error came through, if any."""
    found = None
    while error is not None:
        for frame, line in traceback.walk_tb(error.__traceback__):
            if frame.f_globals.get("__name__") == MODULE:
                found = f"{frame.f_code.co_filename}, line {line}"
        error = error.__cause__
    return found


@contextmanager
def within(place: str) -> Iterator[None]:
    """Say which file or key an error is about."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(place) or isinstance(error, OSError):
            raise
        raise InputError(f"{place}: {error}") from error
