"""The `eels-inpaint` command."""

from .commands import main

__all__ = ["main"]
