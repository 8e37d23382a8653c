"""Yields as a TH1D or TH2D, whose bin errors are ours."""

import json
from collections.abc import Sequence

import numpy as np
import uproot
from uproot.writing.identify import to_TAxis, to_TH1x, to_TH2x

from qfactor_cli.analysis.measurement import Measurement
from qfactor_cli.analysis.saving import HISTOGRAM_PROGRAM, SYSTEMATIC
from qfactor_cli.arrays import Floats
from qfactor_cli.errors import InputError
from qfactor_cli.files import Memory
from qfactor_cli.io.formats import PROVENANCE_KEY
from qfactor_cli.version import __version__


def root_file(yields: Measurement, variables: Sequence[str], title: str) -> bytes:
    """Return a ROOT file with the yields as a histogram, and as a second one with any systematic
    errors. Open bins become under- and overflow."""

    def with_flow_bins(values: Floats) -> Floats:
        """Pad each closed end with an empty bin, and flatten the bins in ROOT's order."""
        closed = [np.isfinite(edges[[0, -1]]).astype(int) for edges in yields.edges]
        # An undefined bin stays empty, since ROOT cannot draw or fit a histogram with a NaN.
        return np.pad(np.nan_to_num(values.reshape(yields.n_events.shape)), closed).T.ravel()

    axes = []
    for name, variable, all_edges in zip(("xaxis", "yaxis"), variables, yields.edges, strict=False):
        if (edges := all_edges[np.isfinite(all_edges)]).size < 2:
            raise InputError(f"--root: {variable} needs two finite edges for ROOT's axis. Add one.")
        is_even = np.allclose(np.diff(edges), np.ptp(edges) / (edges.size - 1), 1e-9, 0)
        uneven_edges = np.empty(0) if is_even else edges
        axes.append(to_TAxis(name, variable, edges.size - 1, edges[0], edges[-1], uneven_edges))
    # With a stored sum of weights of 0, ROOT works its statistics out from the bins.
    statistics = [0.0] * (4 if len(axes) == 1 else 7)
    errors = {
        yields.quantity: yields.errors,
        yields.quantity + SYSTEMATIC: yields.systematic_errors,
    }
    record = {"program": HISTOGRAM_PROGRAM, "version": __version__, "name": yields.quantity}
    with uproot.recreate(buffer := Memory()) as directory:
        for name, sizes in errors.items():
            if sizes is not None:
                directory[name] = (to_TH1x if len(axes) == 1 else to_TH2x)(
                    name,
                    title.replace("−", "-"),  # ROOT draws only ASCII.
                    with_flow_bins(yields.values),
                    float(yields.n_events.sum()),
                    *statistics,
                    with_flow_bins(sizes**2),
                    *axes,
                )
        directory[PROVENANCE_KEY] = json.dumps(record | {"errors": yields.method})
    return buffer.getvalue()
