"""What a fit gives for each event, and where each number sits in a row of results."""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from qfactor_cli.arrays import Floats, Records


class Status(IntEnum):
    CONVERGED = 0
    AT_LIMIT = 1
    BINNED = 2
    FAILED = 3
    EXCLUDED = 4
    MISSING = 5
    SMALL_GROUP = 6

    @property
    def meaning(self) -> str:
        return (
            "converged",
            "converged with a parameter at a limit",
            "from the binned fit",
            "failed",
            "outside the range or selection",
            "a needed value is missing or not finite",
            "its group has too few events",
        )[self]


# A row holds these, then the floating parameters, then the replicas, then any Q_weighted.
Q, SIGMA_Q, SQ, STATUS, CHI2, NDF, NLL, N_SIGNAL, N_BACKGROUND, RADIUS, PARAMETERS = range(11)
_QUALITY = ("status", "chi2", "ndf", "nll", "n_signal", "n_background", "radius")
_WHOLE_NUMBERS = {STATUS: "fit_status", NDF: "fit_ndf"}

# Q lies between 0 and 1, so a larger error would say nothing more.
MAX_SIGMA_Q = 1.0


def record_type(parameters: Sequence[str], n_replicas: int, *, weighted: bool) -> np.dtype:
    """The output columns, laid over a row of float64 results."""
    replicas = PARAMETERS + len(parameters)
    places = {"Q": Q, "sigma_Q": SIGMA_Q, "sQ": SQ}
    if weighted:
        places["Q_weighted"] = replicas + n_replicas
    if n_replicas:
        places["Q_replicas"] = replicas
    places |= {f"fit_{name}": at for at, name in enumerate([*_QUALITY, *parameters], STATUS)}
    kinds = {"Q_replicas": ("f8", (n_replicas,))} | dict.fromkeys(_WHOLE_NUMBERS.values(), "i4")
    return np.dtype(
        {
            "names": list(places),
            "formats": [kinds.get(name, "f8") for name in places],
            "offsets": [8 * at for at in places.values()],
            "itemsize": 8 * (replicas + n_replicas + weighted),
        }
    )


def as_records(rows: Floats, columns: np.dtype) -> Records:
    """View rows of results as records, turning their whole numbers into integers in place."""
    records = rows.view(columns)[:, 0]
    for at, name in _WHOLE_NUMBERS.items():
        values = rows[:, at].astype(np.int32)
        rows[:, at] = 0
        records[name] = values
    return records
