"""The commands: parse, call, print. Each imports what it needs late, so `--help` is quick."""

from qfactor_cli.cli.main import main

__all__ = ["main"]
