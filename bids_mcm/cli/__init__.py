"""The command line."""

from bids_mcm.cli.command import entry_point, main

__all__ = ["entry_point", "main"]
