"""The `jaxepi` command. JAX is imported only once a command has work to do."""

from jaxepi._cli.running import main

__all__ = ["main"]
