"""Reading a TH1."""

from collections.abc import Sequence
from contextlib import closing

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.errors import InputError
from qfactor_cli.io.access import Access, reading
from qfactor_cli.io.formats import detect
from qfactor_cli.io.locations import expand, split_tree


def read_histograms(files: Sequence[str], name: str | None) -> tuple[Floats, Floats, Floats] | None:
    """The edges, contents and variances of the sum of these histograms; None if they are not."""
    found = [_read(location, name) for location in expand(files)]
    histograms = [histogram for histogram in found if histogram]
    if not histograms:
        return None
    edges, contents, variances = zip(*histograms, strict=True)
    if len(histograms) < len(found) or not all(np.array_equal(own, edges[0]) for own in edges):
        raise InputError(
            f"'{files[0]}' and the other files of its template are not all histograms with the "
            "same bins. List one kind."
        )
    return edges[0], np.sum(contents, axis=0), np.sum(variances, axis=0)


def _read(location: str, name: str | None) -> tuple[Floats, Floats, Floats] | None:
    path, own = split_tree(location)
    with reading(path), closing(Access(path)) as access:
        if (name := own or name) is None or detect(access) != "root":
            return None
        from qfactor_cli.io.root.file import open_root

        with open_root(access) as directory:
            kinds = directory.classnames(cycle=";" in name)
            if not (kind := kinds.get(name.strip("/"), "")).startswith(("TH", "TProfile")):
                return None
            if not kind.startswith("TH1"):
                raise InputError(f"'{location}' is a {kind}. A template needs a TH1, or events.")
            histogram = directory[name]
            arrays = histogram.axis().edges(), histogram.values(), histogram.variances()
    edges, contents, variances = (np.array(array, dtype=np.float64) for array in arrays)
    if not np.isfinite(contents + variances).all():
        raise InputError(f"'{location}' has a bin that is not finite. Correct the histogram.")
    return edges, contents, variances
