"""The spread of each value of a series, from its published interval or standard error."""

from statistics import NormalDist

import numpy as np
from scipy import special

from jaxepi._studies.schema import Series

# By family: the scale on which its spread is measured, and that scale's derivative.
_SCALES = {
    "LogNormal": (np.log, lambda x: 1 / x),
    "ProbitNormal": (special.ndtri, lambda x: np.sqrt(2 * np.pi * np.exp(special.ndtri(x) ** 2))),
    "LogitNormal": (special.logit, lambda x: 1 / (x * (1 - x))),
}
_NATURAL = (np.asarray, np.ones_like)


def from_bounds(
    section: Series, low: np.ndarray, value: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """From half of each interval; or, if one bound is missing or censored, the other's gap."""
    with np.errstate(divide="ignore", invalid="ignore"):
        linked = _SCALES.get(section.family, _NATURAL)[0](
            np.array([low, value, high]) * section.scale
        )
        gaps = np.diff(linked, axis=0)
        known = np.isfinite(gaps)
        return np.where(known, gaps, 0).sum(0) / known.sum(0) / _quantile(section)


def from_standard_errors(section: Series, errors: np.ndarray, value: np.ndarray) -> np.ndarray:
    """By the delta method, from errors in the same units as the table's values."""
    with np.errstate(divide="ignore", invalid="ignore"):
        slope = _SCALES.get(section.family, _NATURAL)[1](value * section.scale)
        return errors * section.scale * slope


def _quantile(section: Series) -> float:
    """How many spreads a bound lies from the centre."""
    level = (1 + section.level) / 2
    if section.family == "StudentT" and not isinstance(section.df, str):
        return float(special.stdtrit(section.df, level))
    return NormalDist().inv_cdf(level)
