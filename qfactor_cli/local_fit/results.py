"""The columns that qfactor writes, and the place of each in a row of results."""

import math
from collections import Counter
from enum import IntEnum
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats, Records
from qfactor_cli.config.schema import Config
from qfactor_cli.errors import InputError
from qfactor_cli.model.model import Model


class Status(IntEnum):
    """The values of the column `fit_status`."""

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
            "converged with a yield at 0 or a parameter at a limit",
            "from the binned fit",
            "failed",
            "outside the range or selection",
            "a needed value is missing or not finite",
            "its group has too few events",
        )[self]


class ResultColumn(NamedTuple):
    name: str
    dtype: str = "f8"
    shape: tuple[int, ...] = ()
    follows_reference: bool = False
    """Whether it depends on the event's own reference value, so that sQ is not valid in it."""


# Every output has these. The kernels find them at the start of a row, in this order.
COMMON = (
    ResultColumn("Q", follows_reference=True),
    ResultColumn("sigma_Q", follows_reference=True),
    ResultColumn("sQ", follows_reference=True),
    ResultColumn("fit_status", "i4"),
    ResultColumn("fit_chi2"),
    ResultColumn("fit_ndf", "i4"),
    ResultColumn("fit_nll"),
    ResultColumn("fit_n_signal"),
    ResultColumn("fit_n_background"),
    ResultColumn("fit_radius"),
)
_place = [column.name for column in COMMON].index
Q, SIGMA_Q, SQ = _place("Q"), _place("sigma_Q"), _place("sQ")
STATUS, CHI2, NDF = _place("fit_status"), _place("fit_chi2"), _place("fit_ndf")
NLL, RADIUS = _place("fit_nll"), _place("fit_radius")
N_SIGNAL, N_BACKGROUND = _place("fit_n_signal"), _place("fit_n_background")
# Next come the local parameters, then Q and sQ for each component, then the replicas.
PARAMETERS = len(COMMON)

# Q lies between 0 and 1, so a larger error would say nothing more.
MAX_SIGMA_Q = 1.0


def is_sw(column: str) -> bool:
    """Tell whether this is the column `sW`, or that of a component."""
    return column.partition("_")[0] == "sW"


class ResultLayout:
    """The columns that a config gives, and the place of each in a row of float64 results."""

    def __init__(self, config: Config, model: Model) -> None:
        local_names = [parameter.name for parameter in model.parameters]
        self.global_and_smooth = [
            name
            for name, p in model.floating.items()
            if p.fit == "smooth" or (p.fit == "global" and name in config.parameters)
        ]
        """The global and smooth parameters that get a column `fit_<name>`."""
        self.weighted_terms = {"": slice(0, model.n_signal)}
        """The model's terms whose yield a weight measures, by the ending of its column's name."""
        columns = [*COMMON, *(ResultColumn(f"fit_{name}") for name in local_names)]
        for name, terms in model.term_slices.items() if config.fit.per_component else ():
            columns += [
                ResultColumn(f"{kind}_{name}", follows_reference=True) for kind in ("Q", "sQ")
            ]
            self.weighted_terms[f"_{name}"] = terms
        if config.fit.bootstrap:
            columns.append(ResultColumn("Q_replicas", shape=(config.fit.bootstrap,)))
        if config.input.weight is not None:
            columns.append(ResultColumn("Q_weighted", follows_reference=True))
        columns += [ResultColumn(f"fit_{name}") for name in self.global_and_smooth]
        kinds = ("sQ", "sW") if model.floating else () if model.is_fixed else ("sQ",)
        self.s_weights = [kind + ending for kind in kinds for ending in self.weighted_terms]
        """The columns of sWeights that the global fit gives."""
        columns += [
            ResultColumn(name, follows_reference=True) for name in self.s_weights if is_sw(name)
        ]
        for name, uses in Counter(column.name for column in columns).items():
            if uses > 1:
                raise InputError(
                    f"Two columns would be called {name}. Rename the parameter or component "
                    f"'{name.partition('_')[2]}'."
                )
        self.columns = {column.name: column for column in columns}
        *starts, self.width = accumulate((math.prod(c.shape) for c in columns), initial=0)
        self.places = dict(zip(self.columns, starts, strict=True))

    @cached_property
    def dtype(self) -> np.dtype:
        """Return the record type that views a row as named columns. They are listed in the output's
        order: Q and sQ, the details of the fit, and sW."""
        columns = sorted(
            self.columns.values(),
            key=lambda c: (is_sw(c.name), c.name.startswith("fit_"), bool(c.shape)),
        )
        return np.dtype(
            {
                "names": [column.name for column in columns],
                "formats": [(column.dtype, column.shape) for column in columns],
                "offsets": [8 * self.places[column.name] for column in columns],
                "itemsize": 8 * self.width,
            }
        )


def as_records(rows: Floats, columns: np.dtype) -> Records:
    """View float64 `rows` of results as records of the type `columns`. The integer columns are
    converted in place, so `rows` must not be used afterwards."""
    records = rows.view(columns)[:, 0]
    for place, column in enumerate(COMMON):
        if column.dtype != "f8":
            values = rows[:, place].astype(column.dtype)
            rows[:, place] = 0
            records[column.name] = values
    return records


def blank_records(statuses: Records, columns: np.dtype) -> tuple[Records, Records]:
    """Return records that are zero but for `fit_status`, and a view of the same records as raw
    bytes, which NumPy copies faster."""
    records = np.zeros(statuses.size, dtype=columns)
    if statuses.any():
        records["fit_status"] = statuses
    return records, records.view(f"V{columns.itemsize}")
