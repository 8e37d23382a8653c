"""The text of a starter config. Whatever comes from the user goes through `quote`, and never into
a comment."""

import math
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from qfactor_cli.authoring.peak_fit import Peak
from qfactor_cli.authoring.proposal import Axis, Proposal
from qfactor_cli.authoring.survey import Survey
from qfactor_cli.config.syntax import quote
from qfactor_cli.io.locations import is_url, split_tree

_SUFFIXES = {"ttree": "root", "rntuple": "root"}


def starter_text(
    files: Sequence[str], survey: Survey, proposal: Proposal, folder: Path | None
) -> str:
    """For a config in `folder`. Without one, its paths to the inputs are absolute."""
    sections = (
        ["# Paths are relative to this file. `qfactor check` tests it, and `qfactor run` runs it."],
        _input([_seen_from(folder, file) for file in files], survey.tree),
        _reference(proposal),
        _neighbours(proposal),
        _shapes(proposal.peak),
        _output(files, survey),
    )
    return "\n\n".join("\n".join(lines) for lines in sections) + "\n"


def _input(files: list[str], tree: str | None) -> Iterator[str]:
    yield "input:"
    if len(files) == 1:
        yield f"  files: {quote(files[0])}"
    else:
        yield "  files:"
        yield from (f"    - {quote(file)}" for file in files)
    if tree is not None:
        yield f"  tree: {quote(tree)}"
    yield "  # select: pt > 2 && abs(eta) < 2.4  # other rows are neither fitted nor neighbours"
    yield "  # weight: accidental_weight         # each event's weight in every fit"


def _reference(proposal: Proposal) -> Iterator[str]:
    yield "# The column or expression in which the shapes are known, usually a mass. Events outside"
    yield "# the range keep their row in the output, with weight 0."
    yield "reference:"
    yield f"  column: {quote(proposal.reference) if proposal.reference else '# fill in'}"
    yield f"  range: {list(proposal.range) if proposal.range else '# fill in: [low, high]'}"


def _neighbours(proposal: Proposal) -> Iterator[str]:
    yield "neighbours:"
    yield "  # Events in each fit. More gives steadier fits, but blurs the coordinates."
    yield f"  n_c: {proposal.n_c}"
    yield "  # The variables to be studied afterwards. Each is scaled by its range, unless it says"
    yield "  # otherwise."
    yield "  coordinates:" + ("" if proposal.coordinates else " # fill in: [cos_theta, phi]")
    yield from (f"    - {_coordinate(axis)}" for axis in proposal.coordinates)


def _coordinate(axis: Axis) -> str:
    name = quote(axis.column)
    if axis.is_angle:
        return f"{{column: {name}, period: 2*pi}}  # an angle: its two ends are joined"
    if axis.has_outliers:
        return f"{{column: {name}, scale: rank}}  # outliers would set its range"
    return name


def _shapes(peak: Peak | None) -> Iterator[str]:
    if peak is None:
        yield from ("signal:", "  shape: gaussian", "  mean: # fill in", "  sigma: # fill in")
    else:
        digits = 2 - math.floor(math.log10(peak.bump.sigma))
        yield "# A first guess, from a binned fit of the range. The weights are only as good as"
        yield "# the shapes: put in what you know of the peak. To fit sigma in each neighbourhood:"
        sigma, low, high = (f"{factor * peak.sigma:.3g}" for factor in (1, 1 / 3, 3))
        yield f"#   sigma: {{start: {sigma}, min: {low}, max: {high}}}"
        yield "signal:"
        yield f"  shape: {peak.shape}"
        yield f"  mean: {round(peak.mean, digits)}"
        if peak.has_tails:
            yield f"  width: {peak.width:.3g}  # the Breit-Wigner's full width"
        yield f"  sigma: {sigma}"
    yield f"background: {{shape: polynomial, degree: {peak.degree if peak else 1}}}"


def _output(files: Sequence[str], survey: Survey) -> Iterator[str]:
    sources = survey.dataset.sources
    stem = re.sub(r"[^\w.+-]", "_", sources[0].stem)[:50] if len(sources) == 1 else "all"
    # Beside the inputs, the next run would take the output for one of a pattern's matches. In a
    # folder of inputs, names that start with _ are skipped.
    is_pattern = not all(is_url(file) or Path(split_tree(file)[0]).is_file() for file in files)
    subfolder = "_weights/" if is_pattern else ""
    suffix = _SUFFIXES.get(sources[0].format, sources[0].format)
    yield "# One row for each input row: .root, .parquet, .arrow or .csv."
    yield "output:"
    yield f"  file: {quote(f'{subfolder}{stem}_q.{suffix}')}"
    if any(re.fullmatch("entry|s?Q|sigma_Q|fit_.*", name) for name in survey.dataset.columns()):
        yield "  prefix: qf_  # the input has columns with names like ours"
    yield "  # mode: copy  # the input's columns as well"


def _seen_from(folder: Path | None, file: str) -> str:
    if is_url(file):
        return file
    path, tree = split_tree(file)
    # Through a link, `..` leads elsewhere than the path's text says.
    place = Path(os.path.realpath(Path(path).parent), Path(path).name)
    if folder is not None and place.parts[:2] == (folder := folder.resolve()).parts[:2]:
        path = re.sub("^(?=[-~])", "./", os.path.relpath(place, folder))
    else:
        path = str(place)
    return path if tree is None else f"{path}:{tree}"
