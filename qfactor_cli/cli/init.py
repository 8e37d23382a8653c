"""`qfactor init`."""

import math
import shlex
from pathlib import Path

import click

from qfactor_cli.cli import options
from qfactor_cli.cli.console import show_messages
from qfactor_cli.errors import InputError
from qfactor_cli.messages import log


@click.command()
@click.argument(
    "files", metavar="FILE...", nargs=-1, required=True, type=click.Path(readable=False)
)
@click.option("--tree", metavar="NAME", help="Needed only when a file holds several.")
@click.option("--reference", metavar="COLUMN", help="The column or expression that has the peak.")
@click.option(
    "--coordinates",
    multiple=True,
    metavar="A,B",
    help="Columns or expressions in which neighbours are near. May be repeated.",
)
@click.option(
    "--range",
    "window",
    nargs=2,
    metavar="LO HI",
    help="The reference's range.  [default: proposed]",
)
@click.option("--select", metavar="EXPR", help="A cut. Only the rows that pass it are fitted.")
@click.option(
    "--define",
    "definitions",
    multiple=True,
    metavar="NAME=EXPR",
    help="A name for an expression, which the other options can use. May be repeated.",
)
@click.option(
    "--output",
    "-o",
    default="config.yaml",
    show_default=True,
    type=options.FILE,
    help="Where to write the config.",
)
@click.option("--force", is_flag=True, help="Overwrite an existing config.")
@options.quiet_option
def init(
    files: tuple[str, ...],
    tree: str | None,
    reference: str | None,
    coordinates: tuple[str, ...],
    window: tuple[str, str] | None,
    select: str | None,
    definitions: tuple[str, ...],
    output: str,
    force: bool,
    quiet: bool,
) -> None:
    """Show a file's columns, and write a starter config.

    With --reference and --coordinates, the range and the shapes are chosen by fitting the data,
    and the config runs as written.
    """
    from qfactor_cli.files import write_files
    from qfactor_cli.starter.proposal import propose
    from qfactor_cli.starter.starter import starter_text
    from qfactor_cli.starter.survey import printable, survey

    show_messages(quiet=quiet)
    _check_files(files, has_coordinates=bool(coordinates))
    is_piped = output == "-"
    define = _parse_definitions(definitions)
    contents = survey(
        files, tree, must_choose=bool(reference or coordinates), define=define, reference=reference
    )
    with contents.dataset as dataset:
        if not quiet:
            lines = [*contents.lines(), *(() if reference else contents.vector_lines())]
            click.echo("\n".join(lines), err=is_piped)
        dataset.check_definitions()
        if not is_piped:
            _check_output(output, [source.location for source in dataset.all_sources], force=force)
        proposal = propose(dataset, reference, coordinates, _parse_range(window), select)
        text = starter_text(files, contents, proposal, None if is_piped else Path(output))
    for line in proposal.findings():
        log.info("%s", printable(line))
    if is_piped:
        click.echo(text.encode(), nl=False)
        return
    write_files({output: text.encode()})
    if blanks := proposal.blanks():
        log.info("Wrote %s. Fill in %s before you run it.", output, ", ".join(blanks))
    else:
        log.info("Wrote %s. Next: qfactor run %s", output, shlex.quote(output))
    if reference is None:
        log.info("Or have them proposed: add --reference COLUMN --coordinates A,B --force.")


def _check_files(files: tuple[str, ...], *, has_coordinates: bool) -> None:
    for file in files:
        if file == "-" or Path(file).is_fifo():
            raise InputError("A config cannot name a pipe. Save the data to a file, and name that.")
    strays = [file for file in files[1:] if file.isidentifier() and not Path(file).exists()]
    if has_coordinates and strays:
        raise InputError(
            f"There is no file '{strays[0]}'. If it is a coordinate, join it to the others with "
            "commas: --coordinates A,B."
        )


def _check_output(path: str, inputs: list[str], *, force: bool) -> None:
    """Refuse to write the config under a data file's name, or over a file without `force`."""
    from qfactor_cli.io.locations import FORMAT_OF_SUFFIX
    from qfactor_cli.output.targets import check_writable

    check_writable("--output", [path], protected=inputs, is_ours=lambda _: False, force=force)
    if Path(path).suffix.lower() in FORMAT_OF_SUFFIX:
        raise InputError(f"--output: '{path}' is to hold the config, not data. End it in .yaml.")


def _parse_definitions(texts: tuple[str, ...]) -> dict[str, str]:
    define: dict[str, str] = {}
    for text in texts:
        name, _, expression = (part.strip() for part in text.partition("="))
        if not (name and expression):
            raise InputError(f"--define {text}: write it as NAME=EXPR, as in 'pair=mu1 + mu2'.")
        if name in define:
            raise InputError(f"--define: {name} is defined twice. Remove one of them.")
        define[name] = expression
    return define


def _parse_range(texts: tuple[str, str] | None) -> tuple[float, float] | None:
    from qfactor_cli.config.values import number

    if texts is None:
        return None
    try:
        low, high = map(number, texts)
    except ValueError as error:
        raise InputError(f"--range: {error}.") from None
    if not 0 < high - low < math.inf:
        raise InputError(f"--range must go from low to high, not from {low:g} to {high:g}.")
    return low, high
