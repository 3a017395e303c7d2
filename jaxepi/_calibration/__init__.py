"""Calibration: data, priors and likelihoods make a posterior, and fit methods explore it."""

from jaxepi._calibration.likelihoods.evaluate import log_likelihood
from jaxepi._calibration.likelihoods.particle_filter import ParticleFilter
from jaxepi._calibration.methods.map import MAP
from jaxepi._calibration.methods.nuts import NUTS
from jaxepi._calibration.methods.pmmh import PMMH
from jaxepi._calibration.methods.svi import SVI
from jaxepi._calibration.observation.observed import Observed

__all__ = ["MAP", "NUTS", "PMMH", "SVI", "Observed", "ParticleFilter", "log_likelihood"]
