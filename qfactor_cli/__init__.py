"""Q-factor event weights (Williams, Bellis and Meyer, arXiv:0804.3382)."""

from qfactor_cli.version import __version__

__all__ = ["__version__"]
