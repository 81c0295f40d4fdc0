"""The `torchsure` command."""

from torchsure.cli.run import main

__all__ = ["main"]
