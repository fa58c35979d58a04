"""The `jaxlbs` command. JAX and pandas are imported only once there is work for them."""

from jaxlbs.cli.run import main

__all__ = ["main"]
