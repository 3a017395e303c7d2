"""Proofs that an infection dies out, for the models that a theorem covers."""

from jaxepi._certificates.certificate import Certificate
from jaxepi._certificates.dispatch import extinction_certificate

__all__ = ["Certificate", "extinction_certificate"]
