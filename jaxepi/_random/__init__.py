"""Random draws on counter-based streams, so that a run depends on its seed and index alone."""

from .continuous import normal, rough_normal, uniform
from .counts import binomial, multinomial, poisson
from .gamma import gamma
from .rounding import round_together
from .streams import Stream, stream

__all__ = [
    "Stream",
    "binomial",
    "gamma",
    "multinomial",
    "normal",
    "poisson",
    "rough_normal",
    "round_together",
    "stream",
    "uniform",
]
