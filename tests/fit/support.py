import numpy as np

from qfactor_cli.config.load import load_config
from qfactor_cli.io.dataset import from_arrays
from qfactor_cli.pipeline.fitter import Fitter
from qfactor_cli.pipeline.memory import fit_in_memory
from qfactor_cli.pipeline.prepare import prepare
from tests.support import paper_config


def prepared(events, **changes):
    return prepare(load_config(paper_config(**changes)), from_arrays(events))


def results(events, **changes):
    return fit_in_memory(prepared(events, **changes))[0]


def neighbourhoods(ready, entries):
    """The entries of each of these events' neighbours."""
    fitter, positions = Fitter(ready), np.argsort(ready.index.entries)
    return [ready.index.entries[fitter.one(int(positions[entry]))[1]] for entry in entries]


def neighbours(n_c, **changes):
    return paper_config()["neighbours"] | {"n_c": n_c} | changes
