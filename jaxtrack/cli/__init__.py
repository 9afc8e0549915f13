"""The `jaxtrack` command. Each subcommand is `command` in the module of its name.

Those modules import the library inside their functions, so that `--help` needs no JAX.
"""

from jaxtrack.cli.group import main

__all__ = ["main"]
