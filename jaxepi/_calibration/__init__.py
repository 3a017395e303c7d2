"""Calibration: data, priors and likelihoods make a posterior, and fit methods explore it."""

from jaxepi._calibration.map import MAP
from jaxepi._calibration.nuts import NUTS
from jaxepi._calibration.observed import Observed
from jaxepi._calibration.particle_filter import ParticleFilter
from jaxepi._calibration.pmmh import PMMH
from jaxepi._calibration.scoring import log_likelihood
from jaxepi._calibration.svi import SVI

__all__ = ["MAP", "NUTS", "PMMH", "SVI", "Observed", "ParticleFilter", "log_likelihood"]
