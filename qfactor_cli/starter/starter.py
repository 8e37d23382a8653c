"""The text of a starter config. Whatever comes from the user goes through `quote`, and never into
a comment."""

import os
import re
import textwrap
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from qfactor_cli.candidates.shapes import Section
from qfactor_cli.config.syntax import quote
from qfactor_cli.io.locations import is_url, split_tree
from qfactor_cli.starter.proposal import Proposal, ProposedCoordinate
from qfactor_cli.starter.survey import Survey
from qfactor_cli.starter.trial import Trial

_SUFFIXES = {"ttree": "root", "rntuple": "root"}


def starter_text(
    files: Sequence[str], survey: Survey, proposal: Proposal, path: Path | None
) -> str:
    """Return the YAML of a starter config at `path`, or with absolute paths if that is None."""
    folder = path and path.parent
    definitions = [f"  {quote(key)}: {quote(text)}" for key, text in survey.dataset.define.items()]
    sections = (
        ["# Paths are relative to this file. `qfactor check` tests it, and `qfactor run` runs it."],
        _input_lines([_path_from(folder, file) for file in files], survey.tree, proposal),
        ["define:", *definitions] if definitions else [],
        _reference_lines(proposal),
        _neighbours_lines(proposal),
        *_shape_sections(proposal.model),
        [
            "analysis:",
            "  # The weight that `hist` and `scan` sum. sW has the smallest errors.",
            "  weight: sW",
        ],
    )
    text = "\n\n".join("\n".join(lines) for lines in sections if lines)
    # The config's name, or else its content, keeps its output apart from that of other configs.
    name = path.name.removesuffix(".yaml") if path else f"{zlib.crc32(ascii(text).encode()):08x}"
    return "\n".join([text, "", *_output_lines(files, survey, name), ""])


def _input_lines(files: list[str], tree: str | None, proposal: Proposal) -> Iterator[str]:
    yield "input:"
    if len(files) == 1:
        yield f"  files: {quote(files[0])}"
    else:
        yield "  files:"
        yield from (f"    - {quote(file)}" for file in files)
    if tree is not None:
        yield f"  tree: {quote(tree)}"
    if event := proposal.event:
        yield "  # Several rows hold the same event. They count as one in every error."
        yield f"  event: [{', '.join(map(quote, event))}]"
    if proposal.select is None:
        yield "  # select: pt > 2 && abs(eta) < 2.4  # other rows are neither fitted nor neighbours"
    else:
        yield f"  select: {quote(proposal.select)}"
    yield "  # weight: accidental_weight         # each event's weight in every fit"


def _reference_lines(proposal: Proposal) -> Iterator[str]:
    yield "# The column or expression in which the shapes are known, usually a mass. Events outside"
    yield "# the range keep their row in the output, with weight 0."
    yield "reference:"
    yield f"  column: {quote(proposal.reference) if proposal.reference else '# fill in'}"
    yield f"  range: {list(proposal.range) if proposal.range else '# fill in: [low, high]'}"
    if proposal.model and (windows := proposal.model.candidate.exclude):
        yield "  # Left out, since events are missing there or no smooth shape follows them."
        yield f"  exclude: {[list(window) for window in windows]}"


def _neighbours_lines(proposal: Proposal) -> Iterator[str]:
    yield "neighbours:"
    yield "  # Events in each fit. More gives steadier fits, but blurs the coordinates."
    yield f"  n_c: {proposal.n_c}"
    yield "  # The variables to be studied afterwards. Each is scaled by its range, unless it says"
    yield "  # otherwise."
    yield "  coordinates:" + ("" if proposal.coordinates else " # fill in: [cos_theta, phi]")
    yield from (f"    - {_coordinate_yaml(coordinate)}" for coordinate in proposal.coordinates)


def _coordinate_yaml(coordinate: ProposedCoordinate) -> str:
    name = quote(coordinate.column)
    if coordinate.is_angle:
        return f"{{column: {name}, period: 2*pi}}  # an angle: its two ends are joined"
    if coordinate.has_outliers:
        return f"{{column: {name}, scale: rank}}  # outliers would set its range"
    return name


def _shape_sections(model: Trial | None) -> Iterator[list[str]]:
    if model is None:
        yield ["signal:", "  shape: gaussian", "  mean: # fill in", "  sigma: # fill in"]
        yield ["background: {shape: polynomial, degree: 1}"]
        return
    signal, backgrounds = model.candidate.signal, model.candidate.background
    yield _comment(
        "The shapes below were chosen by fitting the data. What floats is fitted again in the run, "
        "and the errors include it. `fit: global` is one value for all events. `fit: smooth` may "
        "vary with the coordinates, if the data ask for that. A plain number in place of the "
        "braces fixes a parameter: the errors shrink, but a wrong value biases the yield."
    )
    if signal.parameters:
        yield [
            "# What the signal uses twice.",
            "parameters:",
            *_yaml_mapping(dict(signal.parameters), "  "),
        ]
    yield [*_comment(signal.reason), "signal:", *_yaml_mapping(signal.section, "  ")]
    if len(backgrounds) == 1:
        (only,) = backgrounds
        yield [*_comment(only.reason), "background:", *_yaml_mapping(only.section, "  ")]
    else:
        items = (_comment(b.reason, "  ") + _yaml_list_item(b.section, "  ") for b in backgrounds)
        yield ["background:", *(line for item in items for line in item)]


def _comment(text: str, indent: str = "") -> list[str]:
    return textwrap.wrap(text, 92, initial_indent=f"{indent}# ", subsequent_indent=f"{indent}# ")


def _yaml_mapping(section: Section, indent: str) -> Iterator[str]:
    for key, value in section.items():
        if isinstance(value, list):
            yield f"{indent}{key}:"
            yield from (line for each in value for line in _yaml_list_item(each, f"{indent}  "))
        elif isinstance(value, dict):
            pairs = (f"{name}: {str(each).removesuffix('.0')}" for name, each in value.items())
            yield f"{indent}{key}: {{{', '.join(pairs)}}}"
        else:
            yield f"{indent}{key}: {value}"


def _yaml_list_item(section: Section, indent: str) -> list[str]:
    first, *rest = _yaml_mapping(section, f"{indent}  ")
    return [f"{indent}- {first.lstrip()}", *rest]


def _output_lines(files: Sequence[str], survey: Survey, config_name: str) -> Iterator[str]:
    sources = survey.dataset.sources
    stem = re.sub(r"[^\w.+-]", "_", sources[0].stem)[:50] if len(sources) == 1 else "all"
    stem += "" if config_name == "config" else re.sub(r"[^\w.+-]", "_", f"_{config_name}")[:80]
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


def _path_from(folder: Path | None, file: str) -> str:
    """Return the path of `file` as a config in `folder` should spell it."""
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
