"""Q-factor event weights (Williams, Bellis and Meyer, arXiv:0804.3382).

`load` opens the weights that `qfactor run` wrote, and `compute` fits them in memory. Both give a
`Result`, which sums the weights into `Yields`, averages with them into a `Measurement`, and makes a
`WeightedLikelihood` for iminuit.
`__version__` is the version of qfactor, as text.

Import everything from `qfactor_cli` itself, since its modules are private. The example of `compute`
makes a small toy sample, and the other examples go on with its `config`, `data` and `result`.
"""

from typing import TYPE_CHECKING

from qfactor_cli.errors import InputError, QFactorError
from qfactor_cli.version import __version__

# In the order of use, which the manual's reference follows.
__all__ = [  # noqa: RUF022
    "compute",
    "load",
    "Result",
    "Measurement",
    "Yields",
    "WeightedLikelihood",
    "Estimate",
    "InputError",
    "QFactorError",
    "__version__",
]

if TYPE_CHECKING:
    from qfactor_cli.analysis.likelihood import Estimate, WeightedLikelihood
    from qfactor_cli.analysis.measurement import Measurement, Yields
    from qfactor_cli.api import Result, compute, load
else:

    def __getattr__(name: str) -> object:
        """Import the API on first use, to spare `qfactor --help` a second of imports."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from qfactor_cli import api

        return getattr(api, name)

    def __dir__() -> list[str]:
        return __all__
