"""Reading time series from tables as they are published. Nothing here imports JAX."""

from jaxepi._tables.series import read_series

__all__ = ["read_series"]
