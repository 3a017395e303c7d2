"""Many runs of a model, summarised as they are made, on whatever hardware there is."""

from jaxepi._ensembles.result import Ensemble
from jaxepi._ensembles.run import ensemble

__all__ = ["Ensemble", "ensemble"]
