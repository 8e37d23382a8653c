"""Reading a template that is stored as a TH1."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np

from qfactor_cli.arrays import Floats
from qfactor_cli.errors import InputError, suggest
from qfactor_cli.io.access import open_access
from qfactor_cli.io.formats import detect_format
from qfactor_cli.io.locations import expand, split_tree
from qfactor_cli.messages import warn

MEDIAN_CHI2 = 0.455  # for one degree of freedom


class Histogram(NamedTuple):
    """The sum of the weights in each bin, and its variance."""

    edges: Floats
    contents: Floats
    variances: Floats


class Unbinned(NamedTuple):
    """The entries of a TH1 that was stored before it had chosen its range."""

    values: Floats
    weights: Floats


def read_histograms(files: Sequence[str], name: str | None) -> Histogram | Unbinned | None:
    """Return the TH1 `name`, summed over the files, or None if they hold events instead."""
    per_file = [_read_histogram(location, name) for location in expand(files)]
    if not any(per_file):
        return None
    if len(unbinned := [part for part in per_file if isinstance(part, Unbinned)]) == len(per_file):
        return Unbinned(*map(np.concatenate, zip(*unbinned, strict=True)))
    binned = [part for part in per_file if isinstance(part, Histogram)]
    if len(binned) < len(per_file) or not all(
        np.array_equal(other.edges, binned[0].edges) for other in binned
    ):
        raise InputError(
            f"'{files[0]}' and the other files of its template are not all histograms with the "
            "same bins. List one kind."
        )
    edges, contents, variances = zip(*binned, strict=True)
    return Histogram(edges[0], np.sum(contents, axis=0), np.sum(variances, axis=0))


def _read_histogram(location: str, name: str | None) -> Histogram | Unbinned | None:
    """Return one file's TH1, or None if the name is left for a tree to match."""
    path, name_in_location = split_tree(location)
    name = (name_in_location or name or "").strip("/")
    with open_access(path) as access:
        if detect_format(access) != "root":
            return None
        from qfactor_cli.io.root.file import open_root

        with open_root(access) as directory:
            classes = directory.classnames(cycle=";" in name)
            if (kind := classes.get(name, "")).startswith("TH1"):
                return _interpret(location, directory[name])
    if kind.startswith(("TH", "TProfile")):
        raise InputError(f"'{location}' is a {kind}. A template needs a TH1, or events.")
    histograms = [key for key, kind in classes.items() if kind.startswith("TH1")]
    trees = [key for key, kind in classes.items() if "tuple" in kind.lower() or kind == "TTree"]
    if histograms and not any(tree == name or fnmatchcase(tree, name or "*") for tree in trees):
        cause = f"has no histogram or tree '{name}'" if name else "needs ':NAME' after it"
        raise InputError(f"The template '{path}' {cause}. {suggest(name, histograms + trees)}")
    return None


def _interpret(location: str, th1: Any) -> Histogram | Unbinned:
    """Convert a TH1, however it was filled and scaled, to the weights that it holds."""
    arrays = th1.axis().edges(), th1.values(), th1.variances(), th1.member("fBuffer")
    edges, contents, variances, buffer = (np.array(array, dtype=np.float64) for array in arrays)
    # The buffer holds a count, and then pairs of a weight and a value that no bin has yet.
    if buffer.size and buffer[0] > 0:
        weights, values = buffer[1 : 1 + 2 * int(buffer[0])].reshape(-1, 2).T
        if edges[0] >= edges[-1]:
            return Unbinned(values, weights)
        weights = np.where(values < edges[-1], weights, 0)
        contents += np.histogram(values, edges, weights=weights)[0]
        variances += np.histogram(values, edges, weights=weights**2)[0]
    if not np.isfinite(contents + variances).all():
        raise InputError(f"'{location}' has a bin that is not finite. Correct the histogram.")
    widths = np.diff(edges)
    # Without stored errors a variance is the content, but is never negative.
    has_errors = not np.array_equal(variances[contents > 0], contents[contents > 0])
    if _is_density(location, widths, contents, variances if has_errors else None):
        contents, variances = contents * widths, variances * widths**2
    if not has_errors and (contents % 1).any():
        variances = np.abs(contents) * _typical_weight(widths, np.abs(contents))
    return Histogram(edges, contents, variances)


def _is_density(location: str, widths: Floats, contents: Floats, variances: Floats | None) -> bool:
    """Tell whether uneven bins were divided by their widths, and warn if that is only likely."""
    filled = contents > 0 if variances is None else (contents > 0) & (variances > 0)
    if not filled.any() or np.ptp(log_widths := np.log(widths[filled])) < 1e-3:
        return False
    if variances is None:
        return bool(abs(contents @ widths - 1) < 1e-5 < abs(contents.sum() - 1))
    # Variance over content is the weight of one entry, which was divided by the width too.
    log_weights = np.log(variances[filled] / contents[filled])
    if np.ptp(log_weights + log_widths) < 1e-4:
        return True
    if np.std(log_weights + log_widths) < 0.5 * np.std(log_weights):
        warn(
            f"The bins of '{location}' seem to be divided by their widths, which distorts the "
            'template. Store the histogram without Scale(1, "width").'
        )
    return False


def _typical_weight(widths: Floats, contents: Floats) -> float:
    """Estimate what one entry added to a scaled histogram, from the scatter between its bins."""
    smallest = float(contents[contents > 0].min())
    if contents.size < 5:
        return smallest
    # A fourth difference cancels the smooth shape, and leaves the noise.
    expected = np.convolve(contents / widths**2, [1, 16, 36, 16, 1], "valid")
    ratios = np.diff(contents / widths, 4)[expected > 0] ** 2 / expected[expected > 0]
    is_counted = np.allclose(counts := contents / smallest, counts.round(), rtol=1e-6, atol=0)
    return smallest if is_counted and counts.max() < 1e5 else float(np.median(ratios)) / MEDIAN_CHI2
