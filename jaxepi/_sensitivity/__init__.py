"""Local and global sensitivity analysis, and identifiability analysis."""

from jaxepi._sensitivity.elasticity import elasticities
from jaxepi._sensitivity.identify import identifiability
from jaxepi._sensitivity.indices import global_sensitivity
from jaxepi._sensitivity.through_time import sensitivities

__all__ = ["elasticities", "global_sensitivity", "identifiability", "sensitivities"]
