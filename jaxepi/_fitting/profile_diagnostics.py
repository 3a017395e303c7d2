"""Whether a profile's interval can be trusted, in plain words."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxepi._fitting.diagnostics import MAX_FILTER_SD, Finding, near_best, stalled
from jaxepi._fitting.profile_intervals import Curve

MAX_INFLATION = 2.0  # The Monte Carlo error of the estimate is then as large as the statistical.
_FEWEST_NEAR = 3  # Values near the top, short of which the interval is guesswork.
_NEAR = 8.0  # Log units: a quadratic falls so far at twice the 95% interval's reach.


def check_profile(
    name: str,
    values: np.ndarray,
    heights: np.ndarray,
    curve: Curve,
    notes: Sequence[Mapping[str, Any]],
) -> Iterator[Finding]:
    """The checks of a profile. Under `IF2`, `notes` are those of the searches at each value."""
    if curve.open_sides:
        yield Finding(False, beyond_values(name, curve))
        return
    if curve.estimate in curve.bounds:
        yield Finding(
            True,
            f"The maximum is at {curve.estimate:g}, the bound that the prior of {name!r} sets.",
        )
    if not curve.bounds[0] <= curve.estimate <= curve.bounds[1]:
        yield Finding(
            False,
            f"The maximum, {curve.estimate:.4g}, is outside the bounds of the prior of {name!r}. "
            "Widen the prior, or end the values at its bound.",
        )
    known = np.isfinite(heights)
    near = np.flatnonzero(heights >= heights.max() - _NEAR)
    said = f"{len(near)} of the values of {name!r} lie within {_NEAR:g} log units of the best"
    if len(near) >= _FEWEST_NEAR:
        yield Finding(True, f"The values are close enough together: {said}.")
    else:
        yield Finding(
            False,
            f"The values are too far apart to place the interval: only {said}. Profile again, "
            f"over a narrower range about {values[np.argmax(heights)]:.4g}.",
        )
    beside = np.clip([near[0] - 1, near[-1] + 1], 0, len(values) - 1)
    if lost := [f"{values[i]:g}" for i in range(beside[0], beside[1] + 1) if not known[i]]:
        yield Finding(
            False,
            f"No likelihood above zero was found at {name} = {', '.join(lost)}, which is near the "
            "maximum. If the data are possible there, use more starts, or a filter with more "
            "particles.",
        )
    if notes:
        yield from _searches([notes[int(i)] for i in near])
        yield _monte_carlo(curve.inflation)


def beyond_values(name: str, curve: Curve) -> str:
    """Why a curve with open sides gives no estimate."""
    return (
        f"The profile of {name!r} is highest at the end of its values, so it gives no estimate "
        f"or interval. Add values {' and '.join(curve.open_sides)} them. If it has a bound, end "
        "the values exactly there, and give it a prior with that bound. If the profile stays flat, "
        "the data set no limit there."
    )


def _searches(notes: Sequence[Mapping[str, Any]]) -> Iterator[Finding]:
    sd = np.median([each["log_likelihood_sd"] or 0.0 for each in notes])
    collapsed = np.mean([each["collapsed_share"] for each in notes])
    said = f"near the maximum its log-likelihood varies by an sd of {sd:.2f}"
    said += f", and it collapses in {collapsed:.0%} of tries" * bool(collapsed)
    if sd <= MAX_FILTER_SD and collapsed <= 0.5:
        yield Finding(True, f"The filter has enough particles: {said}.")
    else:
        yield Finding(False, f"The filter is too noisy: {said}. Use more particles.")
    if short := sum(map(stalled, notes)):
        yield Finding(
            False,
            f"The searches stopped short at {short} of the {len(notes)} highest values: a few "
            "passes with longer steps climbed higher. Raise scale, cooling or iterations.",
        )
    if len(notes[0]["searches"]["log_likelihood"]) == 1:
        return  # Searches that stop short then show as Monte Carlo error.
    apart = sum(len(near_best(each["searches"])) < 2 for each in notes)
    said = f"two ended near the best at {len(notes) - apart} of the {len(notes)} highest values"
    if apart <= len(notes) / 3:
        yield Finding(True, f"The searches agree: {said}.")
    else:
        yield Finding(
            False,
            f"The searches disagree, so the interval may be too narrow: {said}. Raise iterations "
            "or scale, or start from the estimates of a fit.",
        )


def _monte_carlo(inflation: float) -> Finding:
    if inflation <= MAX_INFLATION:
        widened = f"{inflation**0.5 - 1:.0%}"
        return Finding(True, f"Monte Carlo error is small: it widens the interval by {widened}.")
    return Finding(
        False,
        "The points scatter too much about the curve, or it has no peak, so the interval says "
        "more about Monte Carlo error than about the data. Look at plot(). Use more values, on "
        "both sides of the maximum; or more particles, iterations and starts.",
    )
