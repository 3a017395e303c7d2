"""What drives a result, what the data can tell, and what to do about it."""

from jaxepi._sensitivity.control import Control
from jaxepi._sensitivity.elasticity import elasticities
from jaxepi._sensitivity.identify import identifiability
from jaxepi._sensitivity.indices import global_sensitivity
from jaxepi._sensitivity.planning import optimise
from jaxepi._sensitivity.through_time import sensitivities

__all__ = [
    "Control",
    "elasticities",
    "global_sensitivity",
    "identifiability",
    "optimise",
    "sensitivities",
]
