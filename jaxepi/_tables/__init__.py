"""Reading time series and arrays from tables as they are published. Nothing here imports JAX."""

from jaxepi._tables.arrays import read_array
from jaxepi._tables.series import read_series

__all__ = ["read_array", "read_series"]
