import numpy as np

from qfactor_cli.config.load import load_config
from qfactor_cli.io.dataset import from_arrays
from qfactor_cli.prepare.prepare import prepare
from qfactor_cli.run.fitter import Fitter, fit_in_memory
from tests.support import paper_config


def prepared(events, **changes):
    return prepare(load_config(paper_config(**changes)), from_arrays(events))


def results(events, **changes):
    return fit_in_memory(prepared(events, **changes))[0]


def neighbourhoods(ready, entries):
    """The entries of each of these events' neighbours."""
    fitter, positions = Fitter(ready), np.argsort(ready.index.entries)
    return [ready.index.entries[fitter.fit_one(int(positions[entry]))[1]] for entry in entries]


def neighbours(n_c, **changes):
    return paper_config()["neighbours"] | {"n_c": n_c} | changes
