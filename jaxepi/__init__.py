"""Declare an epidemic model once; simulate, analyse and calibrate it in JAX."""

import lazy_loader

from jaxepi._base import runtime as _runtime

_runtime.configure()

# The public names are listed in __init__.pyi and load on first use, so that the command line can
# answer without importing JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = _runtime.version("jaxepi")

del lazy_loader
