"""Commands run in this process, which spares each case the start-up."""

import logging

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from click.testing import CliRunner

from qfactor_cli.cli.main import qfactor
from qfactor_cli.errors import InputError

Z_MASS = "sqrt(2*pt1*pt2*(cosh(eta1-eta2)-cos(phi1-phi2)))"


def _invoke(arguments):
    log = logging.getLogger("qfactor")
    before = log.handlers, log.propagate, log.level
    try:
        return CliRunner().invoke(qfactor, [*map(str, arguments)])
    finally:
        log.handlers, log.propagate = before[:2]
        log.setLevel(before[2])


def command(*arguments):
    result = _invoke(arguments)
    if result.exception:
        raise result.exception
    return result


def refused(*arguments):
    """The message of a command that must end in an InputError, which is exit code 2."""
    error = _invoke(arguments).exception
    assert isinstance(error, InputError), repr(error)
    return str(error)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def save(path, columns):
    pq.write_table(pa.table(columns), path)
    return path


def peaked(signal, background, seed=0):
    """A Gaussian at 0.78 with σ 0.01, on a flat background from 0.68 to 0.88."""
    rng = np.random.default_rng(seed)
    mass = np.concatenate([rng.normal(0.78, 0.01, signal), rng.uniform(0.68, 0.88, background)])
    return {"m": rng.permutation(mass), "x": rng.random(mass.size), "y": rng.random(mass.size)}
